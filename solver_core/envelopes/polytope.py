"""Making a cohort's polytope from its shares of the constraints."""

from dataclasses import replace

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, as_pairs
from solver_core.boxes import box_support
from solver_core.envelopes.simplex import cutting_facets
from solver_core.kernels import kernel
from solver_core.polytope import Polytope

DECIMALS = 7  # Range. Rounding a facet to so many costs under a hundredth of a watt
COPY_COST = 0.003  # Range. The share of its bound that a facet may give up to replace near copies
FACETS_PER_MEMBER = 15  # Speed. Past this, a linear programme to test each facet pays for itself


def rounded_around(polytope: Polytope, box_sides: Reals) -> Polytope:
    """The polytope with shorter numbers to publish, and bounds lowered so that it is no larger.

    It still holds the members' boxes, whose (2, 2 members) sides are `box_sides`.
    """
    normals = polytope.normals.round(DECIMALS) + 0.0
    bounds = polytope.bounds - box_support(polytope.normals - normals, polytope.sides)
    bounds = np.floor(bounds * 10**DECIMALS) / 10**DECIMALS
    return holding(replace(polytope, normals=normals, bounds=bounds), box_sides)


def holding(polytope: Polytope, box_sides: Reals) -> Polytope:
    """Widened wherever it doesn't hold the members' boxes, so that what is proved covers those."""
    bounds = np.maximum(polytope.bounds, box_support(polytope.normals, box_sides))
    return replace(polytope, bounds=bounds, sides=np.maximum(polytope.sides, box_sides))


def make_polytope(
    members: Indices,
    sensitivities: Complexes,
    bounds: Reals,
    needed: Reals,
    sides: Reals,
    prune: bool,
) -> Polytope:
    """The set `Re(conj(sensitivities) . s) <= bounds` in the members' box, with few facets.

    Constraints that others imply are left out, and near copies are merged into one facet.

    Args:
        members: Their positions among the customers.
        sensitivities: (constraints, members).
        bounds: (constraints,) the cohort's share of each one's headroom.
        needed: (constraints,) what its allocation takes. Merging lowers no bound below this.
        sides: (2, 2 members) the capability box, as in `Polytope`.
        prune: Whether a polytope with many facets has each tested by a linear programme.
    """
    normals = as_pairs(sensitivities) * sides.any(axis=0)
    on_box = box_support(normals, sides)
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals))
    cutting = np.flatnonzero((on_box > bounds) & (lengths > 0))
    cutting = cutting[np.argsort((bounds - on_box)[cutting] / lengths[cutting])]
    least = np.maximum(needed, bounds - COPY_COST * np.abs(bounds))[cutting] / lengths[cutting]
    normals, bounds = normals[cutting] / lengths[cutting, None], bounds[cutting] / lengths[cutting]
    kept = _absorb_copies(normals, bounds, least, sides)
    normals, bounds = normals[kept], bounds[kept]
    if prune and len(bounds) > FACETS_PER_MEMBER * len(members):
        kept = cutting_facets(normals, bounds, -sides[1], sides[0].copy())
        normals, bounds = normals[kept], bounds[kept]
    return Polytope(members, normals, bounds, sides)


def _absorb_copies(normals: Reals, bounds: Reals, least: Reals, sides: Reals) -> Flags:
    """Facet i implies facet j once `b_i <= b_j - max (a_j - a_i) x` over the box.

    Lowers `bounds` in place, as far as `least`, to make that so. Returns which facets to keep.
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
    """As `_absorb_copies`. The values at four corners of the box rule most pairs out cheaply."""
    keep = np.zeros(len(bounds), dtype=np.bool_)
    kept, count = np.empty(len(bounds), dtype=np.int64), 0
    for facet in range(len(bounds)):
        cheapest, host = np.inf, -1
        for earlier in kept[:count]:
            apart = 0.0
            for corner in range(4):
                apart = max(apart, at_corners[facet, corner] - at_corners[earlier, corner])
            if min(least[earlier], bounds[earlier]) + apart > bounds[facet]:
                continue
            apart = 0.0
            for i in range(len(half)):
                differs = normals[facet, i] - normals[earlier, i]
                apart += differs * middle[i] + abs(differs) * half[i]
            cost = bounds[earlier] + apart - bounds[facet]
            if cost < cheapest and (cost <= 0 or bounds[earlier] - cost >= least[earlier]):
                cheapest, host = cost, earlier
                if cost <= 0:
                    break
        if host < 0:
            keep[facet], kept[count] = True, facet
            count += 1
        else:
            bounds[host] -= max(cheapest, 0.0)
    return keep
