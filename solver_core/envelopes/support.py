"""How far a cohort's polytope goes along given directions: its support, and the points there."""

import highspy
import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Indices, Reals, as_pairs
from solver_core.envelopes.simplex import best_vertices
from solver_core.errors import DesignError
from solver_core.kernels import kernel
from solver_core.limits.clustering import nearest_first
from solver_core.polytope import Polytope


def support_points(polytope: Polytope, directions: Complexes) -> Complexes:
    """(directions, members) the best vertex along each row of (directions, members)."""
    return _solve(polytope, as_pairs(directions))[0].view(complex)


def support_bounds(polytope: Polytope, directions: Complexes) -> Reals:
    """(directions,) at least the support, whatever the linear programmes got wrong.

    For any `nu >= 0`, `c . s <= nu . b + max over the box of (c - A' nu) . s`.
    """
    costs, sides = as_pairs(directions), np.ascontiguousarray(polytope.sides)
    if not np.isfinite(costs).all():
        return np.full(len(costs), np.inf)
    _, active, nu = _solve(polytope, costs)
    bounds: Reals = _dual_bounds(polytope.normals, polytope.bounds, sides, costs, active, nu)
    return bounds


def _solve(polytope: Polytope, costs: Reals) -> tuple[Reals, Indices, Reals]:
    """The vertices, the facets that are active at each, and their multipliers."""
    vertices, nu = np.empty_like(costs), np.empty_like(costs)
    active = np.empty(costs.shape, dtype=np.int64)
    high, low = np.ascontiguousarray(polytope.sides[0]), -polytope.sides[1]
    problem = polytope.normals, polytope.bounds, low, high, costs
    found = best_vertices(*problem, nearest_first(costs), vertices, active, nu)
    for missed in np.flatnonzero(~found):
        vertices[missed], multipliers = solve_by_highs(polytope, costs[missed])
        facets = np.argsort(-multipliers)[: costs.shape[1]]
        active[missed], nu[missed] = 0, 0
        active[missed, : len(facets)], nu[missed, : len(facets)] = facets, multipliers[facets]
    return vertices, active, nu


def solve_by_highs(polytope: Polytope, cost: Reals) -> tuple[Reals, Reals]:
    """The best vertex and every facet's multiplier, where our own simplex gives up."""
    if not np.isfinite(cost).all():  # HiGHS would never return
        raise DesignError("a sensitivity came out as no number")
    solver, matrix, bounds = highspy.Highs(), csr_array(polytope.normals), polytope.bounds
    solver.silent()
    solver.addVars(len(cost), -polytope.sides[1], polytope.sides[0])
    free, scale = np.full(len(bounds), -np.inf), np.abs(cost).max() or 1
    solver.addRows(len(free), free, bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    solver.changeColsCost(len(cost), np.arange(len(cost)), -cost / scale)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise DesignError("a cohort's polytope came out empty")
    solution = solver.getSolution()
    return np.array(solution.col_value), -scale * np.array(solution.row_dual)


@kernel("f8[::1](f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1])")
def _dual_bounds(
    normals: Reals, bounds: Reals, sides: Reals, costs: Reals, active: Indices, nu: Reals
) -> Reals:
    totals = np.zeros(len(costs))
    for k in range(len(costs)):
        left = costs[k].copy()
        for slot in range(costs.shape[1]):
            if nu[k, slot] > 0:
                totals[k] += nu[k, slot] * bounds[active[k, slot]]
                for j in range(len(left)):
                    left[j] -= nu[k, slot] * normals[active[k, slot], j]
        for j in range(len(left)):
            totals[k] += max(left[j] * sides[0, j], -left[j] * sides[1, j])
    return totals
