"""Names for the array types. Shapes are given where the arrays are declared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Singles = NDArray[np.float32]


def as_pairs(values: Complexes) -> Reals:
    """(..., 2 n) each of (..., n) as its real part beside its imaginary part: `p` beside `q`."""
    return np.ascontiguousarray(values).view(np.float64)


def along(sensitivities: Complexes, injection_kva: Complexes) -> Reals:
    """(rows,) `Re(conj(sensitivities) . injection_kva)`, row by row."""
    total: Reals = np.einsum("ij,ij->i", as_pairs(sensitivities), as_pairs(injection_kva))
    return total


def mean_of(values: Reals, axis: int | tuple[int, ...] | None) -> Reals:
    """Of those that are known. NaN where none is, without numpy's warning."""
    known: Flags = np.isfinite(values)
    counts = known.sum(axis=axis)
    return np.asarray(np.where(known, values, 0).sum(axis=axis) / np.where(counts, counts, np.nan))


@dataclass(frozen=True)
class Table:
    """A dataclass of arrays that share their first axis, picked from and joined as one."""

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __getitem__(self, chosen: Indices | Flags | slice) -> Self:
        return type(self)(*[column[chosen] for column in self._columns()])

    def __add__(self, other: Self) -> Self:
        return self.stack([self, other]) if len(other) else self

    def put(self, places: Indices | Flags | slice, others: Self) -> None:
        for mine, theirs in zip(self._columns(), others._columns(), strict=True):
            mine[places] = theirs

    @classmethod
    def stack(cls, tables: Sequence[Self]) -> Self:
        if len(tables) == 1:
            return tables[0]
        return cls(*map(np.concatenate, zip(*(t._columns() for t in tables), strict=True)))

    def _columns(self) -> list[NDArray[Any]]:
        return [getattr(self, name) for name in self.__dataclass_fields__]
