"""Everything that one design lets the customers do at once."""

from dataclasses import dataclass, field, replace

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import Customers
from solver_core.envelopes.polygons import Polygons
from solver_core.envelopes.polytope import furthest_vertices, reach_of_sides
from solver_core.limits.forecast_error import along
from solver_core.polytope import Polytope


@dataclass(frozen=True)
class Sets:
    """The product of the polygons and the polytopes, exactly as they will be published."""

    polygons: Polygons
    polytopes: dict[str, Polytope]
    limit_kw: Reals  # (2, customers) read from the polygon, or a member's box
    setpoint_kvar: Reals
    budgets: Reals = field(default_factory=lambda: np.empty((0, 0)))  # (rows, cohorts) as lifted

    def furthest(self, slopes: Complexes) -> Complexes:
        """(rows, customers) the point that goes furthest along each row."""
        points = self.polygons.furthest(slopes)
        for polytope in self.polytopes.values():
            points[:, polytope.members] = furthest_vertices(polytope, slopes[:, polytope.members])
        return points

    def reach_at_most(self, slopes: Complexes) -> Reals:
        """(rows,) a bound that needs no linear programme: each cohort is taken as its box."""
        reach = along(slopes, self.polygons.furthest(slopes))
        for polytope in self.polytopes.values():
            reach += reach_of_sides(polytope, slopes[:, polytope.members])
        return reach

    def as_capability(self, customers: Customers) -> Customers:
        """The customers, each with the smallest capability that holds its set."""
        p, q = self.polygons.corners.real, self.polygons.corners.imag
        sides = np.stack([p.max(axis=1), -p.min(axis=1), q.max(axis=1), -q.min(axis=1)])
        for polytope in self.polytopes.values():
            sides[:2, polytope.members] = polytope.sides[:, ::2]
            sides[2:, polytope.members] = polytope.sides[:, 1::2]
        return replace(customers, max_kw=sides[:2], max_kvar=sides[2:])
