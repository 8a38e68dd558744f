"""The *lift*: from the allocation's ranges of active power to polygons and polytopes in P and Q."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.customers import Customers
from solver_core.envelopes.polygons import Polygons, cut_polygons
from solver_core.envelopes.polytope import make_polytope, rounded_around
from solver_core.envelopes.sets import Sets
from solver_core.envelopes.shares import Sharing, tight_cuts, tight_shares
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints, use_per_limit_kw
from solver_core.limits.sharing import box_use, fit_boxes
from solver_core.polytope import Polytope, side_by_side
from solver_core.rounding import floor_to_watts


def lift(
    customers: Customers, policy: Policy, constraints: Constraints, allocation: Allocation
) -> Sets:
    """The sets as they will be published, which together keep every constraint."""
    setpoint_kvar, tight = allocation.setpoint_kvar, constraints[constraints.is_tight]
    own_shares = tight_shares(tight, allocation)
    cuts = tight_cuts(tight, own_shares)
    pooled = constraints[~constraints.is_tight] if len(tight) else constraints
    sharing = Sharing(customers, pooled, allocation, cuts)
    shares = sharing.cohorts_first() if policy.lift == "cohort_first" else sharing.in_proportion()

    # On a tight limit, members pool their shares only if each box has idle for a corner. Otherwise
    # they are cut one by one, as offsetting each other would need a margin.
    in_cohorts = np.flatnonzero(customers.cohort_number >= 0)
    pooling = np.full(
        len(tight), not customers.sides_of(in_cohorts).min(axis=0, initial=np.inf).any()
    )
    cuts = tight_cuts(tight[~pooling], own_shares[~pooling])
    own, own_kw = cut_polygons(customers, in_cohorts, cuts.normals, cuts.bounds, setpoint_kvar)
    limit_kw, polytopes = shares.limit_kw, {}
    for k, (name, members) in enumerate(customers.cohorts.items()):
        alone, together = (
            _product_of(own, members),
            own_shares[np.ix_(pooling, members)].sum(axis=1),
        )
        normals = np.vstack(
            [each.sensitivities.take(members, 1) for each in (pooled, tight[pooling])]
        )
        budgets, needed = (np.r_[each[:, k], together] for each in (shares.budgets, shares.needed))
        polytope = make_polytope(members, normals, budgets, needed, alone.sides, policy.ac_secure)
        limit_kw[:, members] = _grown_boxes(customers, polytope, own_kw[:, members], allocation)
        polytope = replace(
            polytope,
            normals=np.vstack([polytope.normals, alone.normals]),
            bounds=np.r_[polytope.bounds, alone.bounds],
        )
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
    customers: Customers, polytope: Polytope, most_kw: Reals, allocation: Allocation
) -> Reals:
    """(2, members) the designed boxes, and whatever more the polytope holds, up to `most_kw`."""
    members, normals = polytope.members, polytope.normals
    box_kw = np.minimum(allocation.box_kw[:, members], most_kw)
    per_limit_kw = use_per_limit_kw(normals.view(complex), customers.kvar_per_kw[:, members])
    left = polytope.bounds - normals[:, 1::2] @ allocation.setpoint_kvar[members]
    left = np.maximum(left - box_use(per_limit_kw, box_kw), 0)
    box_kw += fit_boxes(per_limit_kw, left, most_kw - box_kw)
    return np.maximum(floor_to_watts(box_kw), allocation.firm_kw[:, members])
