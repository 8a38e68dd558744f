"""A cohort's set, as half-spaces inside its members' capability box.

The API uses it too, so it needs only numpy. Whatever needs a solver is a function elsewhere.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.formats.case import MAX_POWER_KW
from solver_core.formats.result import Halfspaces
from solver_core.rounding import FLOAT_ERROR_KW


@dataclass(frozen=True)
class Polytope:
    """`normals x <= bounds`, where `x` holds each member's p and q side by side.

    Each of those inequalities is a *facet*. The capability box is kept apart, as `sides`.
    """

    members: Indices  # their positions among the customers
    normals: Reals  # (facets, 2 members) of unit length, except in a section
    bounds: Reals  # (facets,)
    sides: Reals  # (2, 2 members) `-sides[1] <= x <= sides[0]`

    @classmethod
    def from_halfspaces(cls, halfspaces: Halfspaces) -> Self:
        """The members are numbered in the order of the columns."""
        normals = side_by_side(np.array(halfspaces.a_p), np.array(halfspaces.a_q))
        width = normals.shape[1]
        sides = np.full((2, width), float(MAX_POWER_KW))
        return cls(np.arange(width // 2), normals, np.array(halfspaces.b), sides)._tidied()

    def to_halfspaces(self) -> Halfspaces:
        normals, bounds = self.halfspaces_with_sides()
        return Halfspaces(
            a_p=normals[:, ::2].tolist(), a_q=normals[:, 1::2].tolist(), b=bounds.tolist()
        )

    def halfspaces_with_sides(self) -> tuple[Reals, Reals]:
        """The normals and the bounds, followed by those of each side of the box."""
        axes = np.eye(self.normals.shape[1])
        return np.vstack([self.normals, axes, 0.0 - axes]), np.r_[self.bounds, self.sides.ravel()]

    def holds(self, point: Reals, slack_kw: float = FLOAT_ERROR_KW) -> bool:
        in_box = (np.array([point, -point]) <= self.sides + slack_kw).all()
        return bool(in_box and (self.normals @ point <= self.bounds + slack_kw).all())

    def section(self, free: Flags, taken: Reals | float = 0.0) -> Self:
        """What is left for the free columns once the others have `taken` so much of each bound.

        `free` is (2 members,) and `taken` is (facets,). The other columns are held at zero.
        """
        bounds = np.maximum(self.bounds - taken, 0.0)
        left = replace(self, normals=self.normals * free, bounds=bounds, sides=self.sides * free)
        return left._tidied()

    def reordered(self, order: Indices) -> Self:
        """The same set, with the columns of `members[order]`."""
        columns = side_by_side(2 * order, 2 * order + 1).astype(np.int64)
        normals, sides = self.normals[:, columns], self.sides[:, columns]
        return replace(self, members=self.members[order], normals=normals, sides=sides)

    def _tidied(self) -> Self:
        """A facet on a single column becomes a side of the box, and one on none is dropped."""
        used = np.count_nonzero(self.normals, axis=1)
        single, sides = self.normals[used == 1], self.sides.copy()
        rows, columns = single.nonzero()
        coefficients = single[rows, columns]
        limits = self.bounds[used == 1] / abs(coefficients)
        np.minimum.at(sides, ((coefficients < 0).astype(np.int64), columns), limits)
        kept = used > 1
        return replace(self, normals=self.normals[kept], bounds=self.bounds[kept], sides=sides)


def side_by_side(p: Reals | Indices | Flags, q: Reals | Indices | Flags) -> Reals:
    """Two of (..., members) as one of (..., 2 members), in a polytope's order of columns."""
    return np.stack([p, q], axis=-1, dtype=np.float64).reshape(*p.shape[:-1], 2 * p.shape[-1])


def support_of_boxes(normals: Reals, export_kw: Reals, import_kw: Reals) -> Reals:
    """(facets, members) the support of each member's box of active power along each normal."""
    per_kw = normals[:, ::2]
    return np.maximum(per_kw * export_kw, -per_kw * import_kw)
