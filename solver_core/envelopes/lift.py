"""From kW ranges to P-Q sets: every row's room is split among the participants.

A participant's set is what keeps within its share of every row, so the sets fit together.
"""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Reals
from solver_core.customers import Customers, box_support, box_total
from solver_core.envelopes.polygons import cut_polygons
from solver_core.envelopes.polytope import make_polytope, rounded_around
from solver_core.envelopes.sets import Sets
from solver_core.formats.case import Policy
from solver_core.limits.forecast_error import along
from solver_core.limits.rows import Rows
from solver_core.limits.sharing import fit_boxes
from solver_core.polytope import Polytope
from solver_core.rounding import floor_to_watts

MOST_TRIM = 0.02


def lift(
    customers: Customers, policy: Policy, rows: Rows, allocation: Allocation, scale: float = 1.0
) -> Sets:
    """A `scale` below one shrinks every set toward its firm amounts."""
    used = _used(customers, rows, allocation)
    shares = _shares(customers, policy, rows, used)
    sides = np.vstack([customers.max_kw, customers.max_kvar])
    if scale < 1:
        firm = _per_participant(customers, box_support(rows.per_kw, allocation.firm_kw))
        shares, used = (firm + scale * (amounts - firm) for amounts in (shares, used))
        sides[:2] -= allocation.firm_kw
        sides = floor_to_watts(scale * sides)
        sides[:2] += allocation.firm_kw
    hand_back = policy.lift == "cohort_first" and scale == 1
    return _cut(customers, policy, rows, allocation.scaled(scale), shares, used, sides, hand_back)


def trim(
    customers: Customers, policy: Policy, rows: Rows, allocation: Allocation, sets: Sets
) -> tuple[Allocation, Sets] | None:
    """Fit lifted sets into rows with a little less room. Setpoints must be zero.

    Cohorts first give up what they hold beyond their design, then everyone gives in proportion.
    No set grows, but for a polygon's rounding to the watt.
    There is no answer if that would take more than `MOST_TRIM` of what anyone was allocated.
    """
    first_cohort, used = len(customers.independent), _used(customers, rows, allocation)
    supports = (np.conj(rows.slopes) * sets.polygons.furthest(rows.slopes)).real
    shares = np.hstack([supports[:, customers.independent], sets.budgets])
    beyond = np.maximum(shares - used, 0)[:, first_cohort:]
    over = np.maximum(shares.sum(axis=1) - rows.room, 0)
    shares[:, first_cohort:] -= _split(np.minimum(over, beyond.sum(axis=1)), beyond)

    firm = _per_participant(customers, box_support(rows.per_kw, allocation.firm_kw))
    above_firm = np.maximum(shares - firm, 0)
    part = np.maximum(shares.sum(axis=1) - rows.room, 0) / np.maximum(above_firm.sum(1), 1e-300)
    if part.max(initial=0) > MOST_TRIM:
        return None
    # Polygons are rounded inward, so the allocation can use a little more of a row than they do.
    fits = (rows.room - firm.sum(axis=1)) / np.maximum((used - firm).sum(axis=1), 1e-12)
    scale = max(min(1 - part.max(initial=0), fits.min(initial=1)), 0.0)
    sides = np.vstack([customers.max_kw, customers.max_kvar])
    shares, used = shares - part[:, None] * above_firm, firm + scale * (used - firm)
    allocation = allocation.scaled(scale)
    trimmed = _cut(customers, policy, rows, allocation, shares, used, sides, hand_back=False)
    return allocation, trimmed


def _cut(
    customers: Customers,
    policy: Policy,
    rows: Rows,
    allocation: Allocation,
    shares: Reals,
    used: Reals,
    sides: Reals,
    hand_back: bool,
) -> Sets:
    """Each participant's set from its shares, inside the (4, customers) `sides`."""
    who = customers.independent
    setpoint_kvar = np.clip(allocation.setpoint_kvar, -sides[3], sides[2])
    polygons, limit_kw = cut_polygons(
        customers, rows.slopes.T[who], shares.T[: len(who)], setpoint_kvar, sides
    )
    budgets = shares[:, len(who) :].copy()
    if hand_back and customers.cohorts:
        # A polygon seldom reaches its share of a row, as other rows cut it first.
        unspent = rows.room - along(rows.slopes, polygons.furthest(rows.slopes)) - budgets.sum(1)
        reach = [customers.reach(rows.slopes, members) for members in customers.cohorts.values()]
        budgets += _split(np.maximum(unspent, 0), np.maximum(np.transpose(reach) - budgets, 0))

    polytopes = {}
    for k, (name, members) in enumerate(customers.cohorts.items()):
        own_sides = np.stack([sides[:2, members], sides[2:, members]], axis=2).reshape(2, -1)
        own_rows = rows.slopes.take(members, axis=1), budgets[:, k], used[:, len(who) + k]
        polytope = make_polytope(members, *own_rows, own_sides, searched=policy.ac_secure)
        polytope = _inside_circles(customers, polytope)
        box_kw, firm_kw = allocation.box_kw[:, members], allocation.firm_kw[:, members]
        box_kw = _grow_boxes(polytope, box_kw, firm_kw, setpoint_kvar[members])
        limit_kw[:, members] = box_kw
        box_sides = np.stack([box_kw, np.outer([1, -1], setpoint_kvar[members])], axis=2)
        polytopes[name] = rounded_around(polytope, box_sides.reshape(2, -1))
    return Sets(polygons, polytopes, limit_kw, setpoint_kvar, budgets)


def _used(customers: Customers, rows: Rows, allocation: Allocation) -> Reals:
    """(rows, participants) the paper's beta: the independent customers, then the cohorts."""
    used = box_support(rows.per_kw, allocation.box_kw)
    for cohort in allocation.cohorts.values():
        used[:, cohort.active] = 0
        used[:, cohort.active[0]] = cohort.budget(rows.per_kw, allocation.box_kw)
    if allocation.setpoint_kvar.any():
        used += rows.slopes.imag * allocation.setpoint_kvar
    return _per_participant(customers, used)


def _shares(customers: Customers, policy: Policy, rows: Rows, used: Reals) -> Reals:
    """What each participant uses of each row, and its part of what is spare."""
    first_cohort, shares = len(customers.independent), used.copy()
    spare = np.maximum(rows.room - used.sum(axis=1), 0)
    claims = np.abs(used)
    unused = np.flatnonzero(~claims.any(axis=1))
    claims[unused] = _per_participant(customers, customers.reach_each(rows.slopes[unused]))

    if policy.lift == "cohort_first" and customers.cohorts:
        could_use = [
            box_total(rows.per_kw[:, members], customers.max_kw[:, members])
            for members in customers.cohorts.values()
        ]
        wanted = np.maximum(np.transpose(could_use) - used[:, first_cohort:], 0)
        given = np.minimum(spare, wanted.sum(axis=1))
        shares[:, first_cohort:] += _split(given, wanted)
        spare = spare - given
    return shares + _split(spare, claims)


def _split(amounts: Reals, claims: Reals) -> Reals:
    """(rows, participants) each row's amount in proportion to the claims on it."""
    total = claims.sum(axis=1)
    per_claim: Reals = np.divide(amounts, total, out=np.zeros_like(total), where=total > 0)
    return claims * per_claim[:, None]


def _per_participant(customers: Customers, per_customer: Reals) -> Reals:
    totals = [per_customer[:, members].sum(axis=1) for members in customers.cohorts.values()]
    return np.column_stack([per_customer[:, customers.independent], *totals])


def _inside_circles(customers: Customers, polytope: Polytope) -> Polytope:
    members, (owner, normals, bounds) = polytope.members, customers.circle_facets
    facet, member = np.nonzero(owner[:, None] == members)
    circles = np.zeros((len(facet), len(members)), dtype=complex)
    circles[np.arange(len(facet)), member] = normals[facet]
    return replace(
        polytope,
        normals=np.vstack([polytope.normals, circles.view(np.float64)]),
        bounds=np.r_[polytope.bounds, bounds[facet]],
    )


def _grow_boxes(polytope: Polytope, box_kw: Reals, firm_kw: Reals, setpoint_kvar: Reals) -> Reals:
    """The designed boxes, and whatever more the polytope has room for."""
    per_kw = np.ascontiguousarray(polytope.normals[:, ::2])
    left = polytope.bounds - polytope.normals[:, 1::2] @ setpoint_kvar - box_total(per_kw, box_kw)
    wanted_kw = np.maximum(polytope.sides[:, ::2] - box_kw, 0)
    grown_kw = box_kw + fit_boxes(per_kw, np.maximum(left, 0), wanted_kw)
    return np.maximum(floor_to_watts(grown_kw), firm_kw)
