"""Why each limit is what it is."""

from functools import cache

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Reals
from solver_core.customers import EXPORT, IMPORT, SIGNS, Customers
from solver_core.envelopes.sets import Sets
from solver_core.formats.result import LimitedBy, LimitKind
from solver_core.limits.constraints import Constraints
from solver_core.limits.half_planes import SIDES_PER_QUANTITY, UNDER
from solver_core.network.monitoring import Monitored

# Beside the prices, how full a constraint is decides only where no priced one is loaded.
UNPRICED = 1e-3
ROUNDING_KW = 1.5e-3  # a limit this near the capability is the capability, rounded to the watt


def limiting_reasons(
    customers: Customers,
    monitored: Monitored,
    constraints: Constraints,
    allocation: Allocation,
    sets: Sets,
) -> list[list[LimitedBy]]:
    """[direction][customer]: the limit on which one more kW would cost the others most."""
    headroom = constraints.usable_headroom
    fullness = np.clip(allocation.usage(constraints) / headroom, 1e-3, 1) ** 8
    price = allocation.price + UNPRICED * fullness / headroom

    @cache
    def network_limit(constraint: int) -> LimitedBy:
        quantity, side = divmod(int(constraints.key[constraint]), SIDES_PER_QUANTITY)
        kind: LimitKind = "under_voltage" if side == UNDER else "over_voltage"
        kind = "thermal" if monitored.is_current[quantity] else kind
        return LimitedBy(kind=kind, element=monitored.name(quantity))

    capability, no_supply = LimitedBy(kind="capability"), LimitedBy(kind="no_supply")
    reasons = []
    for side in (EXPORT, IMPORT):
        own = [capability if supplied else no_supply for supplied in customers.supplied]
        if len(constraints):
            dearest = (constraints.per_limit_kw[:, side] * price[:, None]).argmax(axis=0)
            for i in np.flatnonzero(sets.limit_kw[side] < _capable_kw(customers, sets, side)):
                own[i] = network_limit(dearest[i])
        reasons.append(own)
    return reasons


def _capable_kw(customers: Customers, sets: Sets, side: int) -> Reals:
    """What the devices allow at the setpoint."""
    capable_kw: Reals = customers.declared_kw[side].copy()
    owner, normals, bounds = customers.circle_facets
    facing = normals.real * SIGNS[side] > 0
    on_circle = (bounds - normals.imag * sets.setpoint_kvar[owner]) / np.abs(normals.real)
    np.minimum.at(capable_kw, owner[facing], on_circle[facing])
    return capable_kw - ROUNDING_KW
