"""The one way in for users' tables: from a file's bytes to named columns."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice, pairwise

from app.schemas.tables import TableOptions
from app.tables.delimited import text_sheets
from app.tables.evidence import TITLE_CELLS_APART, direction_in, units_in
from app.tables.faults import Faults
from app.tables.feeder_facts import FeederFacts
from app.tables.header import TIME_FIELDS, Layout, is_remark, repeats_units, same_heading
from app.tables.sheets import Cell, Row, Sheet, Unreadable, check_size, shown
from app.tables.table import Column, CustomerNames, Table
from app.tables.times import looks_like_time
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of

ZIP = b"PK\x03\x04"
NO_ROWS = "is the header, and no row under it can be read"

_ROWS_SEARCHED = 50
_MAX_COLUMNS = 16_384
_MOST_LABELS = 20
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_NUMBER = re.compile(r"-?\d+([.,]\d+)?")


@dataclass(frozen=True)
class TableFile:
    """Its kind is told from its bytes, since browsers label CSV files as Excel's."""

    content: bytes
    options: TableOptions = field(default_factory=TableOptions)
    charset: str | None = None  # as the request declares it


@dataclass(frozen=True)
class Found:
    """A sheet, cut at the row that is most like a header."""

    sheet: Sheet
    titles: list[Row]
    header: Row
    body: Iterator[Row]
    is_complete: bool
    headings_known: int

    @property
    def title(self) -> str:
        return TITLE_CELLS_APART.join(str(c) for _, cells in self.titles for c in cells if c != "")


# How many of a row's cells are known headings, and whether they are all that a table needs.
Recognise = Callable[[list[Cell]], tuple[int, bool]]


def read_table(file: TableFile, layout: Layout, feeder: FeederFacts) -> Table:
    """Raises only what stops the reading. Other faults wait in the table, to be told together."""
    names = CustomerNames(feeder.plausible_kw)
    found = find_header(sheets_of(file, feeder.plausible_kw), partial(_recognise, layout, names))
    header_row, headings = found.header
    if not found.headings_known or len(headings) < 2:
        raise InputError(
            InputProblem(
                "file",
                f"has no header in its first {_ROWS_SEARCHED} rows. It needs these columns, apart "
                f"by commas, semicolons or tabs: {'; '.join(layout.lacking(()))}. Row {header_row} "
                f"has {some_of(map(shown, headings))}",
            )
        )
    table = Table(
        found.sheet, feeder, file.options, names, Faults(), header_row, found.title, [], {}, {}
    )
    fields = [layout.field_of(heading) for heading in headings]
    if times := [at for at, name in enumerate(fields) if name in ("start", "date", "time", "end")]:
        refuse_data_in_titles(found, table.faults, times, looks_like_time)
    elif "feeder" in fields:
        refuse_data_in_titles(found, table.faults, [fields.index("feeder")], bool)
    elif "customer" in fields:
        refuse_data_in_titles(found, table.faults, [fields.index("customer")], names.find)
    _name_columns(table, layout, _split_into_columns(table, found))
    if not table.rows:
        table.faults.add(header_row, "", NO_ROWS)
        table.faults.raise_any()
    return table


def sheets_of(
    file: TableFile, names: Collection[str], most_cells: int | None = None
) -> list[Sheet]:
    if file.content.startswith(ZIP):
        from app.tables.workbook import workbook_sheets  # openpyxl is slow to load

        return workbook_sheets(file.content, file.options.sheet)
    if file.content.startswith(_OLD_OFFICE):
        message = "is an old xls workbook, or has a password: save it as plain xlsx or CSV"
        raise InputError(InputProblem("file", message))
    return text_sheets(file.content, file.options.encoding, file.charset, names, most_cells)


def find_header(sheets: Sequence[Sheet], recognise: Recognise) -> Found:
    """The best that there is, even if none of its headings is known."""
    candidates = [found for sheet in sheets if (found := _find_header(sheet, recognise))]
    if not candidates:
        raise InputError(InputProblem("file", "is empty"))
    fitting = [each.sheet.name for each in candidates if each.is_complete and each.sheet.name]
    if len(fitting) > 1:
        message = f"is ambiguous: the sheets {some_of(fitting)} all fit. Name one in ?sheet="
        raise InputError(InputProblem("file", message))
    return max(candidates, key=_merit)


def refuse_data_in_titles(
    found: Found, faults: Faults, keys: Sequence[int], is_key: Callable[[Cell], object]
) -> None:
    """Sorting a sheet can carry its header down among the rows.

    A row of data has a time or an id in one of the columns `keys`, and a number elsewhere.
    """
    for number, cells in found.titles:
        others = [cell for at, cell in enumerate(cells) if at not in keys]
        has_key = any(is_key(cells[at]) for at in keys if at < len(cells))
        if has_key and any(_NUMBER.fullmatch(str(cell)) for cell in others):
            faults.add(
                number, "", f"looks like data, but is above the header in row {found.header[0]}"
            )


def data_rows(found: Found, faults: Faults, comments: list[str]) -> Iterator[Row]:
    """The rows under the header, each as wide as it. Comments go to `comments`."""
    headings, delimiter = found.header[1], found.sheet.delimiter
    width = len(headings)
    for row in found.body:
        number, cells = row
        first = cells[0]
        if first == headings[0] and cells == headings:
            continue  # files joined end to end
        is_marked = delimiter and isinstance(first, str) and first[:1] == "#"
        if is_marked and (len(cells) < width or not any(cells[1:])):
            comments += [str(cell) for cell in cells if cell != ""]
            continue
        if len(cells) == width:
            yield row
        elif problem := _misfit(cells, headings, delimiter):
            faults.add(number, "", problem)
        else:
            yield number, (cells + [""] * width)[:width]


def _merit(found: Found) -> tuple[bool, int, int]:
    return found.is_complete, found.headings_known, len(found.header[1])


def _recognise(layout: Layout, names: CustomerNames, cells: list[Cell]) -> tuple[int, bool]:
    fields = {name for cell in cells if (name := layout.field_of(cell))}
    if layout.may_be_wide and "customer" not in fields and (fields or cells[0] == ""):
        customers = sum(names.find_heading(cell) is not None for cell in cells)
        return len(fields) + customers, customers > 0
    return len(fields), not layout.lacking(fields)


def _find_header(sheet: Sheet, recognise: Recognise) -> Found | None:
    rows = iter(sheet.rows)
    head = list(islice(rows, _ROWS_SEARCHED))
    best: Found | None = None
    cells_left = 2 * _MAX_COLUMNS
    for index, (number, cells) in enumerate(head):
        if len(cells) > _MAX_COLUMNS:
            raise InputError(InputProblem(f"row {number}", f"has over {_MAX_COLUMNS:,} columns"))
        known, is_complete = recognise(cells)
        body = chain(head[index + 1 :], rows)
        found = Found(sheet, head[:index], (number, cells), body, is_complete, known)
        if best is None or _merit(found) > _merit(best):
            best = found
        cells_left -= len(cells)
        if is_complete or cells_left < 0:
            break
    return best


def _split_into_columns(table: Table, found: Found) -> list[Column]:
    headings, comments = found.header[1], [table.title]
    columns = [Column(heading, label_of(heading, at)) for at, heading in enumerate(headings)]
    for number, cells in data_rows(found, table.faults, comments):
        if number == table.header_row + 1 and repeats_units(headings, cells):
            continue
        table.rows.append(number)
        check_size(len(table.rows) * len(columns))
        for column, cell in zip(columns, cells, strict=True):
            column.cells.append(cell)
    table.title = TITLE_CELLS_APART.join(comments)
    return columns


def label_of(heading: Cell, position: int) -> str:
    """A column's name in messages."""
    return str(heading)[:60] or f"column {position + 1}"


def _misfit(cells: list[Cell], headings: list[Cell], delimiter: str) -> str:
    """Why a row of another length than the header can't be trusted. Most can."""
    width = len(headings)
    if delimiter and isinstance(cells[0], Unreadable):
        return cells[0].reason
    advice = "A number with a comma in it needs quotation marks, or semicolons between the cells"
    if any(cell != "" for cell in cells[width:]):
        return f"has more cells than the header's {width}" + f". {advice}" * (delimiter == ",")
    filled = [str(cell) for cell in cells]
    split_number = any(a.lstrip("-").isdigit() and b.isdigit() for a, b in pairwise(filled))
    if delimiter == "," and split_number:
        return f"has {len(cells)} cells, and the header has {width}: make them agree. {advice}"
    return ""


def _contrary_evidence(column: Column, layout: Layout) -> str:
    """What to do about a column of units or directions, which it isn't safe to just leave out."""
    cells = set(column.cells) - {""}
    if is_remark(column.heading) or not 0 < len(cells) <= _MOST_LABELS:
        return ""
    if any(_NUMBER.fullmatch(str(cell)) for cell in cells):
        return ""
    units = [unit for cell in cells for unit in units_in(cell, is_title=True)]
    if other := next((unit for unit in units if unit.scale != 1 or unit.is_energy), None):
        return f"{other.name}: convert the values to average power, in kW, kvar or kVA"
    if "load_kw" in layout.fields and any(direction_in(cell) == ("export", True) for cell in cells):
        return "export: give each customer one row for each time, with consumption positive"
    return ""


def _name_columns(table: Table, layout: Layout, columns: list[Column]) -> None:
    ignored = table.options.ignore
    for column in columns:
        if not layout.field_of(column.heading) and (said := _contrary_evidence(column, layout)):
            message = f"column {column.label!r} says {said}, and remove that column"
            table.faults.add(table.header_row, "", message)
            ignored = [*ignored, str(column.heading)]
    columns = [c for c in columns if not any(same_heading(c.heading, name) for name in ignored)]
    fields = [layout.field_of(column.heading) for column in columns]
    is_wide = layout.may_be_wide and not {"customer", "load_kw"}.intersection(fields)

    def refuse(message: str, cause: str = "") -> None:
        table.faults.add(table.header_row, "", message, cause)

    for position, (column, name) in enumerate(zip(columns, fields, strict=True)):
        if position == 0 and column.heading == "":
            # Data frames write their index with no heading: row numbers, or the times.
            if is_wide and not TIME_FIELDS.intersection(fields):
                name = "start"
            elif all(str(cell).isdigit() for cell in column.cells):
                continue
        customer = table.names.find_heading(column.heading) if is_wide and not name else None
        into = table.customer_columns if customer else table.columns
        if key := customer or name:
            if key in into:
                refuse(f"the columns {into[key].label!r} and {column.label!r} both give {key}")
            into.setdefault(key, column)
        elif is_remark(column.heading) or all(cell == "" for cell in column.cells):
            continue
        elif column.heading == "":
            refuse(f"{column.label} has values, but no heading")
        elif is_wide:
            refuse(table.names.unknown(column.heading, table.sheet.guessed_encoding))
        else:
            refuse(layout.advice_on(column.heading))
    present = [*table.columns, *(("customer", "load_kw") if table.customer_columns else ())]
    if lacking := layout.lacking(present):
        headings = some_of(shown(column.heading) for column in columns)
        for wanted in lacking:
            refuse(f"the header needs the column {wanted}. It has {headings}")
        table.faults.raise_any()
