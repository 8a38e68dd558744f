"""A cohort's set, as half-spaces inside its members' capability box."""

from dataclasses import dataclass, replace

import highspy
import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.customers import box_total
from solver_core.envelopes.simplex import best_vertices
from solver_core.errors import DesignError
from solver_core.kernels import kernel

DECIMALS = 7


@dataclass(frozen=True)
class Polytope:
    """`normals x <= bounds`, where `x` holds each member's p and q side by side."""

    members: Indices
    normals: Reals  # (rows, 2 members) of unit length
    bounds: Reals  # (rows,)
    sides: Reals  # (2, 2 members) `-sides[1] <= x <= sides[0]`

    def furthest(self, slopes: Complexes) -> Complexes:
        """(directions, members) the best vertex along each row of (directions, members)."""
        costs = np.ascontiguousarray(slopes).view(np.float64)
        vertices = np.empty_like(costs)
        high, low = np.ascontiguousarray(self.sides[0]), -self.sides[1]
        found = best_vertices(self.normals, self.bounds, low, high, costs, vertices)
        for missed in np.flatnonzero(~found):
            vertices[missed] = self._furthest_by_highs(costs[missed])
        return vertices.view(complex)

    def reach_at_most(self, slopes: Complexes) -> Reals:
        return box_total(np.ascontiguousarray(slopes).view(np.float64), self.sides)

    def rounded_around(self, box_sides: Reals) -> "Polytope":
        """Shorter numbers for a set that is no larger, and still holds the members' boxes."""
        normals = self.normals.round(DECIMALS) + 0.0
        bounds = self.bounds - box_total(self.normals - normals, self.sides)
        bounds = np.floor(bounds * 10**DECIMALS) / 10**DECIMALS
        held = box_total(normals, box_sides)
        return replace(self, normals=normals, bounds=np.maximum(bounds, held))

    def _furthest_by_highs(self, cost: Reals) -> Reals:
        solver, matrix = highspy.Highs(), csr_array(self.normals)
        solver.silent()
        solver.addVars(len(cost), -self.sides[1], self.sides[0])
        free = np.full(len(self.bounds), -np.inf)
        solver.addRows(
            len(free), free, self.bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        solver.changeColsCost(len(cost), np.arange(len(cost)), -cost / (np.abs(cost).max() or 1))
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise DesignError("a cohort's polytope came out empty")
        return np.array(solver.getSolution().col_value)


def make_polytope(members: Indices, slopes: Complexes, bounds: Reals, sides: Reals) -> Polytope:
    """Leave out the rows that the box implies, alone or with one tighter row."""
    normals = np.ascontiguousarray(slopes).view(np.float64) * sides.any(axis=0)
    reach = box_total(normals, sides)
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    cutting = np.flatnonzero((reach > bounds) & (lengths > 0))
    cutting = cutting[np.argsort((bounds - reach)[cutting] / lengths[cutting])]
    normals, bounds = normals[cutting] / lengths[cutting, None], bounds[cutting] / lengths[cutting]
    needed: Flags = _not_implied(normals, bounds, sides[0].copy(), -sides[1])
    return Polytope(members, normals[needed], bounds[needed], sides)


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _not_implied(normals, bounds, high, low):  # type: ignore[no-untyped-def]
    """Row j is implied by row i if `b_i + max (a_j - a_i) x <= b_j` over the box."""
    needed = np.zeros(len(bounds), dtype=np.bool_)
    kept, count = np.empty(len(bounds), dtype=np.int64), 0
    for row in range(len(bounds)):
        for earlier in kept[:count]:
            most = bounds[earlier]
            if most <= bounds[row]:
                for i in range(len(high)):
                    difference = normals[row, i] - normals[earlier, i]
                    most += difference * (high[i] if difference > 0 else low[i])
                if most <= bounds[row]:
                    break
        else:
            needed[row], kept[count] = True, row
            count += 1
    return needed
