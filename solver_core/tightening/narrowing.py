"""Narrowing cohorts' members, where that costs less than the margin which it saves.

Members that offset each other move currents that the linear model doesn't see. The bound charges
for those by each member's capability, however little of it the polytope leaves.
"""

import numpy as np

from solver_core.arrays import Reals, as_pairs
from solver_core.customers import Customers
from solver_core.envelopes.sets import Sets, both_ways
from solver_core.limits.constraints import Constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.sharing import box_use
from solver_core.polytope import side_by_side
from solver_core.proof.multipliers import is_tight
from solver_core.proof.region import Region
from solver_core.rounding import floor_to_watts

# Range, all of these. They are shares of the headroom that firm amounts leave. Members are left
# alone while their margin is under the first, and narrowed until it is about the second: more
# would starve their own boxes and the independent customers.
DEAR, AFFORDABLE = 0.4, 0.6
LEAST_BOXES = 2  # a member keeps this many times its own box, whatever the largest totals need
# A margin falls faster than the capability, as the voltages' angles then swing less too.
MARGIN_POWER = 1.4
FULL_CONCERN = 0.25  # a member with this share of the dearest one's cost is narrowed as much


def may_narrow(point: OperatingPoint) -> bool:
    """Optimised setpoints may need any part of the capability."""
    return bool(point.customers.cohorts) and point.policy.reactive_setpoints == "zero"


def one_sided(customers: Customers, sets: Sets) -> Customers | None:
    """Members only export, or only import, whichever the sets let them do more of.

    Each keeps the side of its reactive power that it uses there. None if a firm amount or reserved
    reactive power needs the other side.
    """
    is_member = customers.cohort_number >= 0
    totals_kva = sets.support_points(both_ways(len(is_member)))
    side = int(np.abs(totals_kva.real @ is_member).argmax())
    if customers.firm_kw[1 - side, is_member].any() or customers.kvar_per_kw[:, is_member].any():
        return None
    injects = totals_kva[side].imag > 0
    is_kept = side_by_side(
        np.outer([side == 0, side == 1], is_member), np.stack([injects, ~injects])
    )
    return customers.within(customers.sides * np.where(np.repeat(is_member, 2), is_kept, 1))


def narrowed(
    point: OperatingPoint, constraints: Constraints, sets: Sets, region: Region
) -> Customers:
    """`sets` fill the linear `constraints`, and take the ports to `region`.

    Returns the point's own customers if nobody needs narrowing.
    """
    customers, is_member = point.customers, np.repeat(point.customers.cohort_number >= 0, 2)
    if not may_narrow(point):
        return customers
    pooled = constraints[~is_tight(point, constraints.quantity, constraints.headroom)]
    cost = _margin_per_kva(point, pooled, region) * is_member
    free = np.maximum(pooled.headroom - box_use(pooled.per_limit_kw, customers.firm_kw), 0)
    is_dear = cost @ customers.sides.mean(axis=0) > DEAR * free
    if not is_dear.any():
        return customers

    # What neither largest total needs goes first.
    totals = as_pairs(sets.support_points(both_ways(len(customers.ids)))) * is_member
    needed = np.stack([totals.max(axis=0), -totals.min(axis=0)])
    least = side_by_side(LEAST_BOXES * sets.limit_kw, customers.max_kvar)
    sides = np.minimum(customers.sides, np.maximum(needed, least))

    # A constraint's planes are chosen at one of the totals, and charge for the sides toward it.
    toward = totals[(as_pairs(pooled.sensitivities[is_dear]) @ totals.T).argmax(axis=1)]
    cost, is_charged = cost[is_dear], np.stack([toward >= 0, toward <= 0], axis=1)
    margin = (cost * (is_charged * sides).max(axis=1)).sum(axis=1)
    fits = np.minimum(AFFORDABLE * free[is_dear] / np.maximum(margin, 1e-300), 1)
    concern = np.minimum(cost / cost.max(axis=1, keepdims=True) / FULL_CONCERN, 1)
    lost = (1 - fits ** (1 / MARGIN_POWER))[:, None] * concern
    kept = 1 - (lost[:, None] * is_charged).max(axis=0)
    kept[:, 1::2] **= 2  # reactive power adds less range for its margin, so it goes twice as fast
    firm = side_by_side(customers.firm_kw, 0 * customers.firm_kw)
    sides = floor_to_watts(firm + kept * np.maximum(sides - firm, 0))
    reserved_kvar = customers.reserved_kvar(
        np.maximum(np.minimum(sides[:, ::2], sets.limit_kw), customers.firm_kw)
    )
    sides[:, 1::2] = np.maximum(sides[:, 1::2], reserved_kvar)
    return customers.within(np.where(is_member, sides, customers.sides))


def _margin_per_kva(point: OperatingPoint, constraints: Constraints, region: Region) -> Reals:
    """(constraints, 2 customers) per kW and per kvar: sensitivity times the voltage's swing."""
    magnitude, angle_rad = point.model.per_customer(region.half_widths)
    per_kw, per_kvar = np.abs(constraints.per_kw), np.abs(constraints.sensitivities.imag)
    return side_by_side(
        per_kw * magnitude + per_kvar * angle_rad, per_kvar * magnitude + per_kw * angle_rad
    )
