"""The one way in for users' tables: from a file's bytes to named columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

from app.schemas.tables import TableOptions
from app.tables.delimited import text_sheets
from app.tables.faults import Faults
from app.tables.feeder_facts import FeederFacts
from app.tables.header import TIME_FIELDS, Layout, is_remark, repeats_units, same_heading
from app.tables.sheets import Cell, Row, Sheet, Unreadable, check_size, shown
from app.tables.table import Column, CustomerNames, Table
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of

_ROWS_SEARCHED = 50
_MAX_COLUMNS = 16_384
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NUMBER = re.compile(r"-?\d+([.,]\d+)?")


@dataclass(frozen=True)
class TableFile:
    """Its kind is told from its bytes, since browsers label CSV files as Excel's."""

    content: bytes
    options: TableOptions = field(default_factory=TableOptions)
    charset: str | None = None  # as the request declares it


@dataclass(frozen=True)
class _Found:
    """A sheet, cut at the row that is most like a header."""

    sheet: Sheet
    titles: list[Row]
    header: Row
    body: Iterator[Row]
    is_complete: bool
    headings_known: int


def read_table(file: TableFile, layout: Layout, feeder: FeederFacts) -> Table:
    """Raises only what stops the reading. Other faults wait in the table, to be told together."""
    names = CustomerNames(feeder.plausible_kw)
    found = _choose(_sheets(file, feeder), layout, names)
    header_row, headings = found.header
    title = " ".join(str(cell) for _, cells in found.titles for cell in cells)
    table = Table(found.sheet, feeder, file.options, names, Faults(), header_row, title, [], {}, {})
    _refuse_data_in_titles(table, found)
    _name_columns(table, layout, _split_into_columns(table, headings, found.body))
    if not table.rows:
        table.faults.add(header_row, "", "is the header, and no row under it can be read")
        table.faults.raise_any()
    return table


def _sheets(file: TableFile, feeder: FeederFacts) -> list[Sheet]:
    if file.content.startswith(_ZIP):
        from app.tables.workbook import workbook_sheets  # openpyxl is slow to load

        return workbook_sheets(file.content, file.options.sheet)
    if file.content.startswith(_OLD_OFFICE):
        message = "is an old xls workbook, or has a password: save it as plain xlsx or CSV"
        raise InputError(InputProblem("file", message))
    return text_sheets(file.content, file.options.encoding, file.charset, feeder.plausible_kw)


def _choose(sheets: Sequence[Sheet], layout: Layout, names: CustomerNames) -> _Found:
    candidates = [found for sheet in sheets if (found := _find_header(sheet, layout, names))]
    if not candidates:
        raise InputError(InputProblem("file", "is empty"))
    fitting = [each.sheet.name for each in candidates if each.is_complete and each.sheet.name]
    if len(fitting) > 1:
        message = f"is ambiguous: the sheets {some_of(fitting)} all fit. Name one in ?sheet="
        raise InputError(InputProblem("file", message))
    best = max(candidates, key=lambda each: (each.is_complete, each.headings_known))
    if not best.headings_known or len(best.header[1]) < 2:
        raise InputError(
            InputProblem(
                "file",
                f"has no header in its first {_ROWS_SEARCHED} rows. It needs these columns, apart "
                f"by commas, semicolons or tabs: {'; '.join(layout.lacking(()))}",
            )
        )
    return best


def _find_header(sheet: Sheet, layout: Layout, names: CustomerNames) -> _Found | None:
    rows = iter(sheet.rows)
    head = list(islice(rows, _ROWS_SEARCHED))
    best: _Found | None = None
    for index, (number, cells) in enumerate(head):
        if len(cells) > _MAX_COLUMNS:
            raise InputError(InputProblem(f"row {number}", f"has over {_MAX_COLUMNS:,} columns"))
        fields = {name for cell in cells if (name := layout.field_of(cell))}
        known, is_complete = len(fields), not layout.lacking(fields)
        if layout.may_be_wide and "customer" not in fields and (fields or cells[0] == ""):
            customers = sum(names.find_heading(cell) is not None for cell in cells)
            known, is_complete = known + customers, customers > 0
        if is_complete or best is None or known > best.headings_known:
            body = chain(head[index + 1 :], rows)
            best = _Found(sheet, head[:index], (number, cells), body, is_complete, known)
        if is_complete:
            break
    return best


def _refuse_data_in_titles(table: Table, found: _Found) -> None:
    """Sorting a sheet can carry its header down among the rows."""
    for number, cells in found.titles:
        filled = [cell for cell in cells if cell != ""]
        as_wide = len(filled) >= sum(cell != "" for cell in found.header[1])
        names_customer = len(filled) > 1 and any(map(table.names.find, filled[:2]))
        if (as_wide or names_customer) and any(_NUMBER.fullmatch(str(c)) for c in filled[1:]):
            message = f"looks like data, but is above the header in row {table.header_row}"
            table.faults.add(number, "", message)


def _split_into_columns(table: Table, headings: list[Cell], body: Iterator[Row]) -> list[Column]:
    columns = [
        Column(heading, str(heading)[:60] or f"column {position}")
        for position, heading in enumerate(headings, 1)
    ]
    width = len(columns)
    for number, cells in body:
        if cells[0] == headings[0] and cells == headings:
            continue  # files joined end to end
        if str(cells[0]).startswith("#") and table.sheet.delimiter and not any(cells[1:]):
            continue
        if number == table.header_row + 1 and repeats_units(headings, cells):
            continue
        if len(cells) != width:
            if problem := _misfit(cells, width, table.sheet.delimiter):
                table.faults.add(number, "", problem)
                continue
            cells = cells + [""] * (width - len(cells))
        table.rows.append(number)
        check_size(len(table.rows) * width)
        for column, cell in zip(columns, cells, strict=False):
            column.cells.append(cell)
    return columns


def _misfit(cells: list[Cell], width: int, delimiter: str) -> str:
    """Why a row of another length than the header can't be trusted. Most can."""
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


def _name_columns(table: Table, layout: Layout, columns: list[Column]) -> None:
    ignored = table.options.ignore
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
