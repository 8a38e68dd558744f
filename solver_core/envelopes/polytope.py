"""Making a cohort's polytope, and finding its vertices with the compiled simplex."""

from dataclasses import replace

import highspy
import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.customers import box_total
from solver_core.envelopes.simplex import best_vertices, cutting_rows
from solver_core.errors import DesignError
from solver_core.kernels import kernel
from solver_core.limits.likeness import tour
from solver_core.polytope import Polytope

DECIMALS = 7
COPY_COST = 0.003  # the share of its bound that a row may give up to stand in for near copies
ROWS_PER_MEMBER = 15  # past this, a linear programme for each row saves the AC search more


def furthest_vertices(polytope: Polytope, slopes: Complexes) -> Complexes:
    """(directions, members) the best vertex along each row of (directions, members)."""
    costs = np.ascontiguousarray(slopes).view(np.float64)
    vertices = np.empty_like(costs)
    normals, bounds = polytope.normals, polytope.bounds
    high, low = np.ascontiguousarray(polytope.sides[0]), -polytope.sides[1]
    found = best_vertices(normals, bounds, low, high, costs, tour(costs), vertices)
    for missed in np.flatnonzero(~found):
        vertices[missed] = _furthest_by_highs(polytope, costs[missed])
    return vertices.view(complex)


def reach_of_sides(polytope: Polytope, slopes: Complexes) -> Reals:
    return box_total(np.ascontiguousarray(slopes).view(np.float64), polytope.sides)


def rounded_around(polytope: Polytope, box_sides: Reals) -> Polytope:
    """Shorter numbers for a set that is no larger, and still holds the members' boxes."""
    normals = polytope.normals.round(DECIMALS) + 0.0
    bounds = polytope.bounds - box_total(polytope.normals - normals, polytope.sides)
    bounds = np.floor(bounds * 10**DECIMALS) / 10**DECIMALS
    held = box_total(normals, box_sides)
    return replace(polytope, normals=normals, bounds=np.maximum(bounds, held))


def _furthest_by_highs(polytope: Polytope, cost: Reals) -> Reals:
    solver, matrix, bounds = highspy.Highs(), csr_array(polytope.normals), polytope.bounds
    solver.silent()
    solver.addVars(len(cost), -polytope.sides[1], polytope.sides[0])
    free = np.full(len(bounds), -np.inf)
    solver.addRows(len(free), free, bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    solver.changeColsCost(len(cost), np.arange(len(cost)), -cost / (np.abs(cost).max() or 1))
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise DesignError("a cohort's polytope came out empty")
    return np.array(solver.getSolution().col_value)


def make_polytope(
    members: Indices, slopes: Complexes, bounds: Reals, needed: Reals, sides: Reals, searched: bool
) -> Polytope:
    """Leave out the rows that others imply, and near copies. No bound falls below `needed`."""
    normals = np.ascontiguousarray(slopes).view(np.float64) * sides.any(axis=0)
    reach = box_total(normals, sides)
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    rows = np.flatnonzero((reach > bounds) & (lengths > 0))
    rows = rows[np.argsort((bounds - reach)[rows] / lengths[rows])]
    least = np.maximum(needed, bounds - COPY_COST * np.abs(bounds))[rows] / lengths[rows]
    normals, bounds = normals[rows] / lengths[rows, None], bounds[rows] / lengths[rows]
    kept = _absorb_copies(normals, bounds, least, sides)
    normals, bounds = normals[kept], bounds[kept]
    if searched and len(bounds) > ROWS_PER_MEMBER * len(members):
        kept = cutting_rows(normals, bounds, -sides[1], sides[0].copy())
        normals, bounds = normals[kept], bounds[kept]
    return Polytope(members, normals, bounds, sides)


def _absorb_copies(normals: Reals, bounds: Reals, least: Reals, sides: Reals) -> Flags:
    """Row i implies row j once `b_i <= b_j - max (a_j - a_i) x` over the box.

    Lowers `bounds` in place, as far as `least`, to make that so. Returns the rows to keep.
    """
    middle, half = (sides[0] - sides[1]) / 2, (sides[0] + sides[1]) / 2
    signs = np.sign(np.cos(np.outer(np.arange(1, len(half) + 1) ** 2, [1, 2])))
    corners = middle[:, None] + half[:, None] * np.hstack([signs, -signs])
    keep: Flags = _absorb(normals, bounds, least, middle, half, normals @ corners)
    return keep


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1])")
def _absorb(
    normals: Reals, bounds: Reals, least: Reals, middle: Reals, half: Reals, at_corners: Reals
) -> Flags:
    """The rows' values at four corners of the box tell most pairs apart at once."""
    keep = np.zeros(len(bounds), dtype=np.bool_)
    kept, count = np.empty(len(bounds), dtype=np.int64), 0
    for row in range(len(bounds)):
        cheapest, host = np.inf, -1
        for earlier in kept[:count]:
            apart = 0.0
            for corner in range(4):
                apart = max(apart, at_corners[row, corner] - at_corners[earlier, corner])
            if min(least[earlier], bounds[earlier]) + apart > bounds[row]:
                continue
            apart = 0.0
            for i in range(len(half)):
                differs = normals[row, i] - normals[earlier, i]
                apart += differs * middle[i] + abs(differs) * half[i]
            cost = bounds[earlier] + apart - bounds[row]
            if cost < cheapest and (cost <= 0 or bounds[earlier] - cost >= least[earlier]):
                cheapest, host = cost, earlier
                if cost <= 0:
                    break
        if host < 0:
            keep[row], kept[count] = True, row
            count += 1
        else:
            bounds[host] -= max(cheapest, 0.0)
    return keep
