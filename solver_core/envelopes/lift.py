"""The *lift*: from the allocation's ranges of active power to polygons and polytopes in P and Q."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.customers import Customers
from solver_core.envelopes.polygons import Polygons, cut_polygons
from solver_core.envelopes.polytope import make_polytope, rounded_around
from solver_core.envelopes.sets import Sets
from solver_core.envelopes.shares import Sharing, tight_cuts
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints, use_per_limit_kw
from solver_core.limits.sharing import box_use, fit_boxes
from solver_core.polytope import Polytope, side_by_side
from solver_core.rounding import floor_to_watts


def lift(
    customers: Customers, policy: Policy, constraints: Constraints, allocation: Allocation
) -> Sets:
    """The sets as they will be published, which together keep every constraint."""
    setpoint_kvar, is_tight = allocation.setpoint_kvar, constraints.is_tight
    cuts = tight_cuts(constraints[is_tight], allocation)
    pooled = constraints[~is_tight] if is_tight.any() else constraints
    sharing = Sharing(customers, pooled, allocation, cuts)
    shares = sharing.cohorts_first() if policy.lift == "cohort_first" else sharing.in_proportion()

    limit_kw, polytopes = shares.limit_kw, {}
    in_cohorts = np.flatnonzero(customers.cohort_number >= 0)
    own, _ = cut_polygons(customers, in_cohorts, cuts.normals, cuts.bounds, setpoint_kvar)
    for k, (name, members) in enumerate(customers.cohorts.items()):
        alone = _product_of(own, members)
        budgets = pooled.sensitivities.take(members, 1), shares.budgets[:, k], shares.needed[:, k]
        polytope = make_polytope(members, *budgets, alone.sides, prune=policy.ac_secure)
        polytope = replace(
            polytope,
            normals=np.vstack([polytope.normals, alone.normals]),
            bounds=np.r_[polytope.bounds, alone.bounds],
        )
        limit_kw[:, members] = _grown_boxes(customers, polytope, len(alone.bounds), allocation)
        boxes = side_by_side(limit_kw[:, members], np.outer([1, -1], setpoint_kvar[members]))
        polytopes[name] = rounded_around(polytope, boxes)
    return Sets(shares.polygons, polytopes, limit_kw, setpoint_kvar)


def _product_of(polygons: Polygons, members: Indices) -> Polytope:
    """The set in which each member keeps to its own polygon."""
    normals, bounds, sides = [np.zeros((0, len(members)), dtype=complex)], [np.zeros(0)], []
    for k, member in enumerate(members.tolist()):
        corners = polygons.outline(member)
        sides.append([as_pairs(sign * corners).reshape(-1, 2).max(axis=0) for sign in (1, -1)])
        edges = np.roll(corners, -1) - corners
        slanted = (edges.real != 0) & (edges.imag != 0)
        outward = -1j * edges[slanted] / np.abs(edges[slanted])
        normals.append(np.outer(outward, np.arange(len(members)) == k))
        bounds.append((np.conj(outward) * corners[slanted]).real)
    return Polytope(
        members, as_pairs(np.vstack(normals)), np.concatenate(bounds), np.hstack(sides) + 0.0
    )


def _grown_boxes(
    customers: Customers, polytope: Polytope, own_facets: int, allocation: Allocation
) -> Reals:
    """(2, members) the designed boxes, and whatever more the polytope has room for."""
    members, normals = polytope.members, polytope.normals
    box_kw = np.minimum(allocation.box_kw[:, members], polytope.sides[:, ::2])
    # A member's own facets include its inverter's circle, where no reactive power is reserved.
    per_limit_kw = use_per_limit_kw(normals.view(complex), customers.kvar_per_kw[:, members])
    own = slice(len(normals) - own_facets, None)
    per_limit_kw[own] = use_per_limit_kw(normals[own].view(complex), np.zeros(1))
    left = polytope.bounds - normals[:, 1::2] @ allocation.setpoint_kvar[members]
    # Its own facets were rounded to the watt, so they may cut the designed box by that much.
    box_kw = fit_boxes(per_limit_kw[own], np.maximum(left[own], 0), box_kw)
    left = np.maximum(left - box_use(per_limit_kw, box_kw), 0)
    box_kw += fit_boxes(per_limit_kw, left, np.maximum(polytope.sides[:, ::2] - box_kw, 0))
    return np.maximum(floor_to_watts(box_kw), allocation.firm_kw[:, members])
