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
ComplexSingles = NDArray[np.complex64]


@dataclass(frozen=True)
class Table:
    """A dataclass of arrays that share their first axis, picked from and joined as one."""

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def __getitem__(self, chosen: Indices | Flags | slice) -> Self:
        return type(self)(*[column[chosen] for column in self._columns()])

    def __add__(self, other: Self) -> Self:
        return self.stack([self, other]) if len(other) else self

    def put(self, places: Indices | slice, others: Self) -> None:
        for mine, theirs in zip(self._columns(), others._columns(), strict=True):
            mine[places] = theirs

    def blank(self, length: int, wide_type: type) -> Self:
        """A table of this shape to `put` rows in, with its matrices as `wide_type`."""
        shapes = [(c.shape[1:], wide_type if c.ndim > 1 else c.dtype) for c in self._columns()]
        return type(self)(*[np.empty((length, *shape), dtype) for shape, dtype in shapes])

    @classmethod
    def stack(cls, tables: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(t._columns() for t in tables), strict=True)))

    def _columns(self) -> list[NDArray[Any]]:
        return [getattr(self, name) for name in self.__dataclass_fields__]
