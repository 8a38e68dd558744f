"""A large table held as numbers: each different cell once, and a code for it wherever it stands.

Cells are then read once each, and numpy spreads the results over the rows.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from app.tables.meters.channels import Whole
from app.tables.sheets import Cell, Row, check_size
from solver_core.errors import InputError, InputProblem

MAX_DISTINCT_CELLS = 20_000_000

Codes = NDArray[np.int32]

_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Cells:
    distinct: list[Cell]
    codes: Codes  # (rows, columns)
    rows: Codes  # their numbers

    @classmethod
    def of(
        cls, rows: Iterator[Row], width: int, most: int, advance: Callable[[int], None]
    ) -> "Cells":
        known: defaultdict[Cell, int] = defaultdict()
        known.default_factory = known.__len__
        codes, numbers, code_of = array("i"), array("i"), known.__getitem__
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            own_numbers, cells = zip(*some, strict=True)
            numbers.extend(own_numbers)
            codes.fromlist(list(map(code_of, chain.from_iterable(cells))))
            advance(numbers[-1])
            check_size(len(codes), most)
            if len(known) > MAX_DISTINCT_CELLS:
                message = f"has over {MAX_DISTINCT_CELLS:,} different cells: send it in parts"
                raise InputError(InputProblem("file", message))
        known.default_factory = None  # which frees it now, and not at some later collection
        table = np.frombuffer(codes, np.int32).reshape(-1, width)
        return cls(list(known), table, np.frombuffer(numbers, np.int32))

    def codes_in(self, columns: Sequence[int]) -> list[int]:
        is_there = np.zeros(len(self.distinct), bool)
        for column in columns:
            is_there[self.codes[:, column]] = True
        found: list[int] = np.flatnonzero(is_there).tolist()
        return found

    def filled(self, column: int) -> list[Cell]:
        """Its different cells, apart from the empty one."""
        return [cell for code in self.codes_in([column]) if (cell := self.distinct[code]) != ""]

    def kinds(self, columns: Sequence[int]) -> tuple[list[list[Cell]], Codes]:
        """The different ways that the columns are filled, in order, and which each row is."""
        kind = np.zeros(len(self.rows), np.int64)
        first_rows = np.zeros(1, np.int64)
        for column in columns:
            kind = kind * len(self.distinct) + self.codes[:, column]
            _, first_rows, kind = np.unique(kind, return_index=True, return_inverse=True)
        order = np.argsort(first_rows)
        samples = self.codes[first_rows[order]][:, list(columns)].tolist()
        cells = [[self.distinct[code] for code in sample] for sample in samples]
        return cells, np.argsort(order).astype(np.int32)[kind]


def groups(labels: Codes | Whole) -> dict[int, Whole]:
    """The positions of each label, in order."""
    order = np.argsort(labels, kind="stable")
    edges = np.flatnonzero(np.diff(labels[order])) + 1
    return {int(labels[own[0]]): own for own in np.split(order, edges) if len(own)}
