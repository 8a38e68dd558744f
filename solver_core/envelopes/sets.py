"""Everything that one design lets the customers do at once."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import SIGNS
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.support import support_points
from solver_core.polytope import Polytope


@dataclass(frozen=True)
class Sets:
    """The product of the polygons and the polytopes, exactly as they will be published."""

    polygons: Polygons  # a cohort's member has the single corner zero
    polytopes: dict[str, Polytope]
    limit_kw: Reals  # (2, customers) read from the polygon, or a member's box
    setpoint_kvar: Reals

    @property
    def are_idle(self) -> bool:
        """Whether they allow no flexible power at all."""
        in_cohorts = any(polytope.sides.any() for polytope in self.polytopes.values())
        return not (in_cohorts or self.polygons.corners.any())

    @property
    def are_one_sided(self) -> bool:
        """Whether there are cohorts, and idle is a corner of every member's box."""
        boxes = [polytope.sides for polytope in self.polytopes.values()]
        return bool(boxes) and not any(sides.min(axis=0).any() for sides in boxes)

    def support_points(self, directions: Complexes) -> Complexes:
        """(directions, customers) the point that goes furthest along each."""
        points = self.polygons.support_points(directions)
        for polytope in self.polytopes.values():
            points[:, polytope.members] = support_points(polytope, directions[:, polytope.members])
        return points


def box_sets(limit_kw: Reals) -> Sets:
    """Plain (2, customers) export and import limits, at unity power factor."""
    corners = np.ascontiguousarray(limit_kw.T * SIGNS, dtype=complex)
    counts = np.where(limit_kw.any(axis=0), 2, 1).astype(np.int64)
    return Sets(Polygons(corners, counts), {}, limit_kw, np.zeros(len(corners)))


def both_ways(count: int) -> Complexes:
    """(2, count) the directions in which everybody exports, and everybody imports."""
    return np.outer(SIGNS, np.ones(count)).astype(complex)
