"""What a customer's meter may show. A point is `site_kw + 1j * site_kvar`, export positive."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.store.tables import Json
from solver_core.formats.case import MAX_POWER_KW

Points = NDArray[np.complex128]
Reals = NDArray[np.float64]

AXES = np.array([1, -1, 1j, -1j])  # export, import, and reactive power either way
UNBOUNDED_KW = 1e6 * MAX_POWER_KW  # so large that no share of it is within a reading's range


class FixedLoad(NamedTuple):
    at_meter: complex
    error: complex

    @classmethod
    def of(cls, load: Json) -> "FixedLoad":
        return cls(
            -complex(load["load_kw"], load["load_kvar"]),
            complex(load["load_error_kw"], load["load_error_kvar"]),
        )


@dataclass(frozen=True)
class Region:
    """A convex polygon, widened by `error` in each axis."""

    corners: Points  # counter-clockwise
    error: complex = 0j

    def reach(self, ways: Points) -> Reals:
        """How far it goes along each direction."""
        furthest: Reals = np.outer(ways.conj(), self.corners).real.max(axis=1)
        return furthest + abs(ways.real) * self.error.real + abs(ways.imag) * self.error.imag

    def normals(self) -> Points:
        edges = np.diff(self.corners, append=self.corners[:1])
        edges = edges[edges != 0]
        return np.asarray(-1j * edges / abs(edges), dtype=complex)


ANYTHING = Region(np.zeros(1, dtype=complex), complex(UNBOUNDED_KW, UNBOUNDED_KW))


def reach_of_any(regions: Iterable[Region], ways: Points) -> Reals:
    """A mean may mix them, so it is held to their convex hull."""
    return np.asarray(np.max([region.reach(ways) for region in regions], axis=0))


def flexible(corners: Iterable[complex], load: FixedLoad) -> Region:
    return Region(np.array(list(corners), dtype=complex) + load.at_meter, load.error)


def fallback(export_kw: float, import_kw: float, load: FixedLoad | None) -> Region:
    """Its limits are at the meter. With no forecast, nothing can be said of reactive power."""
    ends = np.array([export_kw, -import_kw], dtype=complex)
    if load is None:
        return Region(ends, 1j * UNBOUNDED_KW)
    return Region(ends + 1j * load.at_meter.imag, 1j * load.error.imag)
