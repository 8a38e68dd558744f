"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from app.schemas.tables import DecimalMark
from app.tables.faults import CellError
from app.tables.sheets import Cell, shown

_MARKS = {"point": ".", "comma": ","}
_PLAIN = re.compile(r"[-+]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII
)
_LONGEST = 40


class Numbers:
    """Reads `1,234` only where the user, or the table's other numbers, say what it means."""

    def __init__(
        self,
        cells: Iterable[Cell],
        stated: DecimalMark | None,
        delimiter: str,
        likely: DecimalMark | None = None,
    ) -> None:
        """`likely` is the mark of the program that wrote the table, if no number shows one."""
        self._stated = _MARKS[stated] if stated else None
        shown_marks = {_mark_shown(cell) for cell in cells if isinstance(cell, str)} - {None}
        if not shown_marks and likely:
            shown_marks = {_MARKS[likely]}
        if not shown_marks and delimiter != ";":
            shown_marks = {"."}  # semicolons come from where 1.234 can be over a thousand
        self._mark = self._stated or (shown_marks.pop() if len(shown_marks) == 1 else None)

    def read(self, cell: Cell, unit: str = "") -> float:
        """`unit` may follow the number."""
        if isinstance(cell, str) and len(cell) <= _LONGEST:
            value = self._from_text(_bare(cell, unit))
        elif isinstance(cell, int | float) and not isinstance(cell, bool):
            value = float(str(cell))  # a huge integer becomes infinity, and doesn't overflow
        else:
            value = math.nan
        if not math.isfinite(value):
            raise CellError(f"{shown(cell)} is not a number", "not a number")
        return value + 0.0

    def _from_text(self, text: str) -> float:
        if either := _EITHER_WAY.fullmatch(text):
            if either[1] == self._mark:
                return float(text.replace(",", "."))
            if self._stated:
                return float(text.replace(either[1], ""))
            small, large = text.replace(",", "."), text.replace(either[1], "")
            raise CellError(
                f"{shown(text)} is ambiguous: it could be {small} or {large}. Give the decimal "
                "mark, with ?decimal=comma or ?decimal=point",
                "ambiguous number",
            )
        if plain := _PLAIN.fullmatch(text):
            mark, digits = plain[1] or plain[2], text
        elif grouped := _GROUPED.fullmatch(text):
            mark, digits = grouped[2], text.replace(grouped[1], "")
        else:
            return math.nan
        if mark and self._stated and mark != self._stated:
            raise CellError(f"{shown(text)} has another decimal mark than ?decimal= gives", "mark")
        return float(digits.replace(",", "."))


def showing_marks(cells: Iterable[Cell]) -> list[Cell]:
    """One cell for each decimal mark that these show."""
    return list({_mark_shown(cell): cell for cell in cells if isinstance(cell, str)}.values())


def _bare(text: str, unit: str) -> str:
    if text[-1:].isdigit() and text.isascii():
        return text
    if unit and text.lower().endswith(unit):
        text = text[: -len(unit)].rstrip()
    # Accounting systems have their own ways to write a negative.
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    return text.replace("\u2212", "-")


def _mark_shown(cell: str) -> str | None:
    """The decimal mark, if this cell can be read only one way."""
    text = _bare(cell, "kw")
    if len(text) > _LONGEST or _EITHER_WAY.fullmatch(text):
        return None
    if plain := _PLAIN.fullmatch(text):
        return plain[1] or plain[2]
    grouped = _GROUPED.fullmatch(text)
    return grouped[2] if grouped else None
