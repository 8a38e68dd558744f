"""Names for the array types. Shapes are given where the arrays are declared."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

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
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, chosen: Indices | Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        return self.stack([self, other]) if len(other) else self

    def put(self, places: Indices, others: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[places] = getattr(others, field.name)

    @classmethod
    def stack(cls, tables: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls)))
