"""What a customer's meter may show. A point is `site_kw + 1j * site_kvar`, export positive.

A region has a handful of corners, for which plain arithmetic is several times faster than numpy.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from solver_core.formats.case import MAX_POWER_KW, Customer

AXES = (1 + 0j, -1 + 0j, 1j, -1j)  # export, import, and reactive power either way
UNBOUNDED_KW = 1e6 * MAX_POWER_KW  # so large that no share of it is within a reading's range


class FixedLoad(NamedTuple):
    at_meter: complex
    error: complex

    @classmethod
    def of(cls, given: Customer) -> "FixedLoad":
        return cls(
            -complex(given.load_kw, given.load_kvar),
            complex(given.load_error_kw, given.load_error_kvar),
        )


class Region(NamedTuple):
    """A convex polygon, widened by `error` in each axis."""

    corners: Sequence[complex]  # counter-clockwise
    error: complex

    def reach(self, ways: Iterable[complex]) -> list[float]:
        """How far it goes along each direction."""
        corners, error_kw, error_kvar = self.corners, self.error.real, self.error.imag
        return [
            max([(corner / way).real for corner in corners])
            + abs(way.real) * error_kw
            + abs(way.imag) * error_kvar
            for way in ways
        ]

    def normals(self) -> list[complex]:
        edges = (ahead - self.corners[at - 1] for at, ahead in enumerate(self.corners))
        return [-1j * edge / abs(edge) for edge in edges if edge]


ANYTHING = Region([0j], complex(UNBOUNDED_KW, UNBOUNDED_KW))


def reach_of_any(regions: Iterable[Region], ways: Sequence[complex]) -> list[float]:
    """A mean may mix them, so it is held to their convex hull. The ways are of unit length."""
    return list(map(max, zip(*(region.reach(ways) for region in regions), strict=True)))


def flexible(corners: Iterable[complex], load: FixedLoad) -> Region:
    return Region([corner + load.at_meter for corner in corners], load.error)


def fallback(export_kw: float, import_kw: float, load: FixedLoad | None) -> Region:
    """Its limits are at the meter. With no forecast, nothing can be said of reactive power."""
    kvar, error_kvar = (load.at_meter.imag, load.error.imag) if load else (0.0, UNBOUNDED_KW)
    return Region([complex(export_kw, kvar), complex(-import_kw, kvar)], 1j * error_kvar)
