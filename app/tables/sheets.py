"""Rows of cells, whichever kind of file they came from."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from solver_core.errors import InputError, InputProblem

MAX_CELLS = 6_000_000
DAY_ZERO = datetime.fromisoformat("1899-12-30")  # of spreadsheets' serial dates

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_FIXED_SPACE = re.compile("[\xa0\u2007\u2009\u202f]")


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a cell or a row. It is a fault only if the table needs it."""

    reason: str


# An empty cell is "". Only workbooks have numbers, truth values and times.
Cell = str | int | float | bool | datetime | Unreadable
Row = tuple[int, list[Cell]]  # numbered from 1, as a spreadsheet shows it


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, or a text file split on one delimiter. Empty rows are left out."""

    rows: Iterable[Row]
    name: str = ""
    has_siblings: bool = False
    delimiter: str = ""
    guessed_encoding: str = ""
    day_zero: datetime = DAY_ZERO
    length: int = 0  # about how many rows it has, if that is known


def tidy(text: str) -> str:
    """Names that look the same become the same."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _FIXED_SPACE.sub(" ", _INVISIBLE.sub("", text)))
    text = text.strip()
    # Exports write long numbers as ="0041", so that a spreadsheet keeps them as text.
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1].strip()
    return text


def shown(cell: Cell) -> str:
    """The cell as a message quotes it."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:60]}...")


def check_size(cells: int, most: int | None = None) -> None:
    if cells > (most := most or MAX_CELLS):
        raise InputError(InputProblem("file", f"has over {most:,} cells: send it in parts"))
