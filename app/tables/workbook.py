"""The sheets of an xlsx workbook. Formulas give their saved values, and are never run."""

import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from typing import Any

from openpyxl import load_workbook
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from app.tables.sheets import Cell, Row, Sheet, Unreadable, check_size, tidy
from app.tables.workbook_guard import WorkbookLimits, check_workbook
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of

LIMITS = WorkbookLimits()

_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_NO_VALUE = Unreadable(
    "is a formula that has not been calculated: recalculate the workbook and save it"
)


def workbook_sheets(content: bytes, wanted: str | None) -> list[Sheet]:
    """The sheet of that name, or else all that are not hidden."""
    with _refusing_damage():
        check_workbook(content, LIMITS)
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    InputProblem("file", "is not an xlsx workbook: save it as xlsx or CSV")
                )
            uncalculated = bool(_NEVER_CALCULATED.search(archive.read("xl/workbook.xml")))
        book = load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    if wanted is None:
        chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        chosen = [s for s in book.worksheets if tidy(s.title).lower() == tidy(wanted).lower()]
        if not chosen:
            message = f"there is no sheet {wanted!r}, only {some_of(book.sheetnames)}"
            raise InputError(InputProblem("sheet", message))
    return [
        Sheet(_rows(sheet, uncalculated), sheet.title, len(chosen) > 1, day_zero=book.epoch)
        for sheet in chosen
    ]


class _Parser(WorkSheetParser):
    """openpyxl's public rows trust a sheet's declared size and order, and give a formula with no
    value as an empty cell. Each would lose data without a word."""

    uncalculated = False

    def parse_cell(self, element: Any) -> Any:
        cell = super().parse_cell(element)
        if element.find(FORMULA_TAG) is not None:
            # Some libraries save 0 for every formula, and ask the spreadsheet to recalculate.
            placeholder = self.uncalculated and cell["value"] == 0
            if placeholder or (cell["value"] is None and element.get("t") != "str"):
                cell["value"] = _NO_VALUE
        return cell


def _rows(sheet: Any, uncalculated: bool) -> Iterator[Row]:
    book = sheet.parent
    rows: list[Row] = []
    size = 0
    with _refusing_damage(), sheet._get_source() as source:
        formats = (book._date_formats, book._timedelta_formats)
        parser = _Parser(source, sheet._shared_strings, True, book.epoch, *formats)
        parser.uncalculated = uncalculated
        for number, found in parser.parse():
            filled = {c["column"]: cell for c in found if (cell := _cell(c["value"])) != ""}
            if filled:
                check_size(size := size + max(filled))
                rows.append((number, [filled.get(n, "") for n in range(1, max(filled) + 1)]))
        rows.sort(key=lambda row: row[0])
        if parser.merged_cells:
            _fill_merged(rows, parser.merged_cells.mergeCell, size)
    yield from rows


def _fill_merged(rows: list[Row], ranges: Any, size: int) -> None:
    """A cell that is merged down a column shows its value beside each of those rows."""
    numbers = [number for number, _ in rows]
    for merged in ranges:
        first, last = bisect_left(numbers, merged.min_row), bisect_right(numbers, merged.max_row)
        column = merged.min_col - 1
        if first == last or numbers[first] != merged.min_row or column >= len(rows[first][1]):
            continue
        for _, cells in rows[first + 1 : last]:
            padding = max(column + 1 - len(cells), 0)
            check_size(size := size + max(padding, 1))
            cells += [""] * padding
            cells[column] = rows[first][1][column]


def _cell(value: object) -> Cell:
    if isinstance(value, datetime | int | float | Unreadable):
        return value
    if isinstance(value, timedelta | time):
        # A time of day. Sums of fractions of a day fall a little short of the second.
        if isinstance(value, time):
            value = datetime.combine(date.min, value) - datetime.combine(date.min, time.min)
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else tidy(str(value))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a malformed part
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(InputProblem("file", f"the workbook is damaged: {cause}")) from error
