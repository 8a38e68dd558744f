"""Why each limit is what it is."""

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Reals
from solver_core.customers import SIGNS, Customers
from solver_core.envelopes.sets import Sets
from solver_core.formats.result import LimitedBy, LimitKind
from solver_core.limits.rows import Rows
from solver_core.network.signals import Signals

# Beside the rows' prices, how full a row is decides only where no priced row is loaded.
UNPRICED = 1e-3


def limiting_reasons(
    customers: Customers, signals: Signals, rows: Rows, allocation: Allocation, sets: Sets
) -> list[list[LimitedBy]]:
    """[direction][customer]: the limit on which one more kW would cost the others most."""
    fullness = np.clip(allocation.usage(rows) / rows.room, 1e-3, 1) ** 8
    cost = rows.per_kw * (allocation.price + UNPRICED * fullness / rows.room)[:, None]
    by_row: dict[int, LimitedBy] = {}

    def network_limit(row: int) -> LimitedBy:
        if row not in by_row:
            signal = rows.signal[row]
            kind: LimitKind = "over_voltage" if rows.sense[row] > 0 else "under_voltage"
            kind = "thermal" if signals.is_current[signal] else kind
            by_row[row] = LimitedBy(kind=kind, element=signals.names[signal])
        return by_row[row]

    capability, no_supply = LimitedBy(kind="capability"), LimitedBy(kind="no_supply")
    reasons = []
    for side, sign in enumerate(SIGNS):
        own = [capability if supplied else no_supply for supplied in customers.supplied]
        if len(rows):
            worst = (sign * cost).argmax(axis=0)
            for i in np.flatnonzero(sets.limit_kw[side] < _capable_kw(customers, sets, side)):
                own[i] = network_limit(worst[i])
        reasons.append(own)
    return reasons


def _capable_kw(customers: Customers, sets: Sets, side: int) -> Reals:
    """What the devices allow at the setpoint, less a watt or two for rounding."""
    capable_kw: Reals = customers.max_kw[side].copy()
    owner, normals, bounds = customers.circle_facets
    facing = normals.real * SIGNS[side] > 0
    on_circle = (bounds - normals.imag * sets.setpoint_kvar[owner]) / np.abs(normals.real)
    np.minimum.at(capable_kw, owner[facing], on_circle[facing])
    return capable_kw - 1.5e-3
