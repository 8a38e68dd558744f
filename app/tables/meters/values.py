"""The numbers in a meter table's value columns, and their quality."""

import re
from collections.abc import Sequence

import numpy as np

from app.schemas.tables import DecimalMark
from app.tables.evidence import Unit, units_in, vocabulary
from app.tables.faults import CellError, Faults
from app.tables.meters.cells import Cells
from app.tables.meters.channels import Truths, Whole
from app.tables.meters.columns import Columns
from app.tables.meters.findings import Findings
from app.tables.meters.history import Floats
from app.tables.meters.labels import quality_of
from app.tables.numbers import Numbers
from app.tables.sheets import Unreadable, shown

_MISSING = vocabulary("null nan none nil na n/a #n/a - -- ? missing \u2013 \u2014") | {""}
_SUFFIX = re.compile(r"(?<=\d) ?([kKM]?(?:[Ww]|[Vv][Aa][Rr])[Hh]?|[Vv])$")
_FLAGS = {"estimated": 1, "null": 2, "zero": 4}


class Values:
    def __init__(
        self,
        cells: Cells,
        columns: Columns,
        marks: tuple[DecimalMark | None, str, DecimalMark | None],
        faults: Faults,
        findings: Findings,
    ) -> None:
        """`marks` are the stated decimal mark, the delimiter, and the likely mark."""
        self._cells, self._columns, self._faults = cells, columns, faults
        codes = cells.codes_in(columns.of("value"))
        texts = [cells.distinct[code] for code in codes]
        self._suffixes: dict[int, Unit] = {}
        for at, (code, text) in enumerate(zip(codes, texts, strict=True)):
            if isinstance(text, str) and text[-1:].isalpha() and (unit := _SUFFIX.search(text)):
                texts[at], self._suffixes[code] = text[: unit.start()], units_in(unit[1]).pop()
        has_commas = any("," in str(text) for text in texts)
        numbers = Numbers(texts, marks[0], marks[1], marks[2] if has_commas else None)
        self._numbers = np.full(len(cells.distinct), np.nan)
        self._errors: dict[int, tuple[str, str]] = {}
        for code, text in zip(codes, texts, strict=True):
            try:
                if isinstance(text, Unreadable):
                    raise CellError(text.reason)
                if str(text).lower() not in _MISSING:
                    self._numbers[code] = numbers.read(text)
            except CellError as error:
                self._numbers[code], self._errors[code] = np.inf, (error.message, error.cause)
        self._flags = np.zeros(len(cells.rows), np.uint8)
        for column in columns.of("quality", "remark"):
            self._flag_rows(column, findings)

    def units_after(self, columns: Sequence[int]) -> set[Unit]:
        """Those that follow numbers in the cells: `1.5 kW`."""
        codes = self._cells.codes_in(columns) if self._suffixes else ()
        return {self._suffixes[code] for code in codes if code in self._suffixes}

    def are_all_positive(self, column: int) -> bool:
        numbers = self._numbers[self._cells.codes_in([column])]
        return bool((numbers > 0).any() and not (numbers < 0).any())

    def of(self, rows: Whole, columns: Sequence[int]) -> tuple[Floats, Truths]:
        """Row by row, with NaN where one is missing or at fault, and which are estimated."""
        codes = self._cells.codes[rows[:, None], np.array(columns)].ravel()
        values = self._numbers[codes]
        for at in np.flatnonzero(np.isinf(values)).tolist():
            self.refuse(rows, columns, at, *self._errors[int(codes[at])])
        flags = np.repeat(self._flags[rows], len(columns))
        values[np.isnan(values) & (flags & _FLAGS["zero"] > 0)] = 0.0
        values[np.isinf(values) | (flags & _FLAGS["null"] > 0)] = np.nan
        return values, flags & _FLAGS["estimated"] > 0

    def refuse(
        self, rows: Whole, columns: Sequence[int], at: int, message: str, cause: str
    ) -> None:
        row, column = divmod(at, len(columns))
        label = self._columns.label(columns[column])
        self._faults.add(int(self._cells.rows[rows[row]]), label, message, cause)

    def _flag_rows(self, column: int, findings: Findings) -> None:
        heading = self._columns.headings[column]
        flags = np.zeros(len(self._cells.distinct), np.uint8)
        for code in self._cells.codes_in([column]):
            cell = self._cells.distinct[code]
            if heading.role == "remark":
                # Green Button's tables say so in their notes.
                is_noted = str(heading.text).lower() == "notes" and "estimated" in str(cell).lower()
                flags[code] = _FLAGS["estimated"] * is_noted
            elif quality := quality_of(cell, heading.text):
                flags[code] = _FLAGS.get(quality, 0)
            else:
                findings.name("unknown_quality", shown(cell))
        self._flags |= flags[self._cells.codes[:, column]]
