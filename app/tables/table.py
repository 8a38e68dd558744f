"""A table whose columns are known, and reading their cells as customers, numbers and times."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from difflib import get_close_matches
from itertools import chain
from typing import TypeVar

from app.errors import NotFoundError
from app.schemas.tables import TableOptions
from app.tables.faults import EMPTY, CellError, Faults
from app.tables.feeder_facts import FeederFacts
from app.tables.numbers import Numbers
from app.tables.sheets import Cell, Sheet, Unreadable, shown, tidy
from app.tables.times import Times
from app.tables.zones import zone_of
from solver_core.formats.cells import as_first_written
from solver_core.formats.result import Notice

Value = TypeVar("Value")

_TRUTHS = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0", "wahr", "vrai", "ja"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "f", "0", "0.0", "falsch", "faux", "nein"), False)
SHORTENED_NUMBER = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)
_NOT_VALUES = re.compile(r"nan|n/a|#(n/a|(ref|value|div/0|num|null|spill)!|name\?)", re.IGNORECASE)
# What another code page looks like when it is read as Windows-1252.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÿŒœŠšŽž\u2013\u2014\u2018-\u201e€]|[À-ÿ]{3}")
_SUGGESTIONS = 100
_EXACT_DIGITS = 15


@dataclass
class Column:
    heading: Cell
    label: str  # in messages
    cells: list[Cell] = field(default_factory=list)


class CustomerNames:
    """Matches cells to the feeder's customers."""

    def __init__(self, customer_ids: Iterable[str]) -> None:
        self._ids = {tidy(each).lower(): each for each in customer_ids}
        self._suggestions_left = _SUGGESTIONS

    def find(self, cell: Cell) -> str | None:
        name = as_text(cell).lower()
        return self._ids.get(name) or self._ids.get(name.removeprefix("load."))

    def find_heading(self, cell: Cell) -> str | None:
        """A heading may add the unit: `ash (kW)`."""
        return self.find(cell) or self.find(re.sub(r"(?i)[ _][(\[]?kw[)\]]?$", "", str(cell)))

    def unknown(self, cell: Cell, guessed_encoding: str) -> str:
        name, hint = as_text(cell), ""
        self._suggestions_left -= 1
        if guessed_encoding and not name.isascii():
            hint = f". The file was read as {guessed_encoding}: name another in ?encoding="
        elif self._suggestions_left >= 0:
            close = get_close_matches(name[:60].lower(), self._ids, n=1, cutoff=0.8)
            hint = f": did you mean {close[0]!r}?" if close else ""
        return f"there is no customer {shown(name)}{hint}"


@dataclass
class Table:
    """Each method gives a value for each row: None where the cell is empty or has a fault.

    Faults gather in `faults`, which the caller raises once it has added its own.
    """

    sheet: Sheet
    feeder: FeederFacts
    options: TableOptions
    names: CustomerNames
    faults: Faults
    header_row: int
    title: str
    rows: list[int]
    columns: dict[str, Column]  # by field
    customer_columns: dict[str, Column]  # of a wide table, by customer
    other_numbers: Sequence[Cell] = ()  # of the file, where this is a part of it

    def customers(self) -> list[str | None]:
        def read(cell: Cell) -> str:
            if (found := self.names.find(cell)) is None:
                if self.feeder.has_hidden_customers:
                    self.faults.error_type = NotFoundError
                raise CellError(self.names.unknown(cell, self.sheet.guessed_encoding))
            return found

        return self.read(self.columns["customer"], read, required=True)

    def numbers(
        self, columns: dict[str, Column], required: Iterable[str] = ()
    ) -> dict[str, list[float | None]]:
        """All of the table's numbers together, since any of them may show the decimal mark."""
        cells = chain.from_iterable(set(column.cells) for column in columns.values())
        numbers = Numbers(
            chain(cells, self.other_numbers), self.options.decimal, self.sheet.delimiter
        )
        needed = set(required)

        def read(name: str, column: Column) -> list[float | None]:
            unit = name.rpartition("_")[2] if name in self.columns else "kw"
            return self.read(column, lambda cell: numbers.read(cell, unit), name in needed)

        return {name: read(name, column) for name, column in columns.items()}

    def times(
        self, columns: dict[str, Column], required: Iterable[str] = ()
    ) -> dict[str, list[datetime | None]]:
        """All of the table's times together, since any of them may show the order of a date."""
        cells = set(chain.from_iterable(column.cells for column in columns.values()))
        times = Times(cells, self.options.date_order, self.sheet.day_zero)

        def read(name: str, column: Column) -> list[datetime | None]:
            zone = zone_of(column.heading, self.title, self.options.timezone, self.feeder.timezone)
            return self.read(column, lambda cell: times.read(cell, zone), name in required)

        return {name: read(name, column) for name, column in columns.items()}

    def texts(self, column: Column) -> list[str | None]:
        def read(cell: Cell) -> str:
            text = as_text(cell)
            is_long_number = isinstance(cell, int | float) and len(text) > _EXACT_DIGITS
            if is_long_number or isinstance(cell, datetime) or SHORTENED_NUMBER.fullmatch(text):
                raise CellError(
                    f"{shown(cell)} is what a spreadsheet made of a name: format the column as "
                    "text, and enter it again",
                    "mangled",
                )
            if _NOT_VALUES.fullmatch(text):
                raise CellError(f"{shown(cell)} is not a value: leave the cell empty", "no value")
            if self.sheet.guessed_encoding and _NOT_WESTERN.search(text):
                raise CellError(
                    f"{shown(cell)} may be misread, since the file doesn't say what its code page "
                    "is: save it as UTF-8, or name that, as in ?encoding=cp1250",
                    "code page",
                )
            return text

        return self.read(column, read)

    def truths(self, column: Column) -> list[bool | None]:
        def read(cell: Cell) -> bool:
            if (truth := _TRUTHS.get(str(cell).lower())) is None:
                raise CellError(f"{shown(cell)} is neither true nor false", "truth")
            return truth

        return self.read(column, read)

    def refuse_watts(
        self, column: Column, values: Sequence[float | None], customers: Iterable[str | None]
    ) -> None:
        for row, value, customer in zip(self.rows, values, customers, strict=False):
            if value is None or customer is None:
                continue
            if abs(value) > (most_kw := self.options.max_kw or self.feeder.plausible_kw[customer]):
                message = (
                    f"{value:g} looks like watts, being over {most_kw:g} kW. Divide by 1,000 or, "
                    "if it is right, give the largest real value in ?max_kw="
                )
                self.faults.add(row, column.label, message, "watts")

    def refuse_outside(
        self, column: Column, values: Sequence[float | None], least: float, most: float | None
    ) -> None:
        bounds = f"at least {least:g}" if most is None else f"between {least:g} and {most:g}"
        for row, value in zip(self.rows, values, strict=True):
            if value is not None and (value < least or (most is not None and value > most)):
                self.faults.add(row, column.label, f"{value:g} must be {bounds}", bounds)

    def sheet_warnings(self) -> list[Notice]:
        message = f"the sheet {self.sheet.name!r} was read, and no other"
        return [Notice(code="sheet", message=message)] if self.sheet.has_siblings else []

    def read(
        self, column: Column, read: Callable[[Cell], Value], required: bool = False
    ) -> list[Value | None]:
        def outcome_of(cell: Cell) -> Value | CellError | None:
            if isinstance(cell, Unreadable):
                return CellError(cell.reason)
            if cell == "":
                return CellError(EMPTY) if required else None
            try:
                return read(cell)
            except CellError as error:
                return CellError(error.message, error.cause)  # without the frames that it holds

        # Only text is remembered: True and 1 would share a key.
        known: dict[str, Value | CellError | None] = {}
        values: list[Value | None] = []
        for row, cell in zip(self.rows, column.cells, strict=True):
            if not isinstance(cell, str):
                outcome = outcome_of(cell)
            elif cell in known:
                outcome = known[cell]
            else:
                outcome = known[cell] = outcome_of(cell)
            if isinstance(outcome, CellError):
                self.faults.add(row, column.label, outcome.message, outcome.cause)
                outcome = None
            values.append(outcome)
        return values


def as_text(cell: Cell) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return as_first_written(str(cell))
