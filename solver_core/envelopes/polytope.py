"""Making a cohort's polytope from its shares of the constraints."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, as_pairs
from solver_core.boxes import box_support
from solver_core.envelopes.simplex import cutting_rows
from solver_core.kernels import kernel
from solver_core.polytope import Polytope

DECIMALS = 7  # Range. Rounding a facet to so many costs under a hundredth of a watt
COPY_COST = 0.003  # Range. The share of its bound that a facet may give up to replace near copies
FACETS_PER_MEMBER = 15  # Speed. Past this, a linear programme to test each facet pays for itself


def rounded_around(polytope: Polytope, box_sides: Reals) -> Polytope:
    """Shorter numbers for a set that is no larger, and still holds the members' boxes."""
    normals = polytope.normals.round(DECIMALS) + 0.0
    bounds = polytope.bounds - box_support(polytope.normals - normals, polytope.sides)
    bounds = np.floor(bounds * 10**DECIMALS) / 10**DECIMALS
    held = box_support(normals, box_sides)
    return replace(polytope, normals=normals, bounds=np.maximum(bounds, held))


def make_polytope(
    members: Indices,
    sensitivities: Complexes,
    bounds: Reals,
    needed: Reals,
    sides: Reals,
    prune: bool,
) -> Polytope:
    """Leave out the rows that others imply, and near copies. No bound falls below `needed`."""
    normals = as_pairs(sensitivities) * sides.any(axis=0)
    reach = box_support(normals, sides)
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    rows = np.flatnonzero((reach > bounds) & (lengths > 0))
    rows = rows[np.argsort((bounds - reach)[rows] / lengths[rows])]
    least = np.maximum(needed, bounds - COPY_COST * np.abs(bounds))[rows] / lengths[rows]
    normals, bounds = normals[rows] / lengths[rows, None], bounds[rows] / lengths[rows]
    kept = _absorb_copies(normals, bounds, least, sides)
    normals, bounds = normals[kept], bounds[kept]
    if prune and len(bounds) > FACETS_PER_MEMBER * len(members):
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
