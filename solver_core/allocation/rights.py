"""What each customer is owed before the objective has its say: firm amounts and fair weights."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Reals
from solver_core.customers import Customers
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use, fit_boxes
from solver_core.rounding import floor_to_watts

# A row with less room than this many slivers (0.002 pu) counts as blocked.
BLOCKED_SLIVERS = 100
# Firm amounts that can't all be met leave this share of a row, for those who barely load it.
KEPT_FROM_FIRM = 0.01


@dataclass(frozen=True)
class Rights:
    """All (2, customers) in kW, but for `room`."""

    firm_kw: Reals  # as much of the firm amounts as fits
    above_firm_kw: Reals  # the rest of the capability
    weight_kw: Reals  # the paper's omega, for sharing what the firm amounts leave
    typical_kw: Reals  # a rough idea of what each gets above its firm amount, for scaling
    usable_headroom: Reals  # (rows,) left by the firm amounts


def settle_rights(customers: Customers, rows: Constraints) -> Rights:
    """Grant the firm amounts, then cap the weights so that nobody blocked holds others down.

    A weight is at most what its customer could get alone. On a blocked row the weights must also
    fit together, or twenty customers behind one sliver would set everybody's share.
    """
    firm_kw, room = customers.firm_kw, rows.usable_headroom
    if firm_kw.any():
        kept = rows.min_headroom / 2
        overfilled = box_use(rows.per_limit_kw, firm_kw) > room - kept
        kept = np.maximum(kept, overfilled * KEPT_FROM_FIRM * room)
        firm_kw = floor_to_watts(fit_boxes(rows.per_limit_kw, room - kept, firm_kw))
        room = room - box_use(rows.per_limit_kw, firm_kw)
    above_firm_kw = floor_to_watts(customers.max_kw - firm_kw)

    steepest = (rows.per_limit_kw / room[:, None, None]).max(axis=0, initial=1e-300)
    alone_kw = np.minimum(floor_to_watts(customers.declared_kw - firm_kw), 1 / steepest)
    weight_kw = np.minimum(customers.weight_kw, alone_kw)
    alone_kw = np.minimum(alone_kw, above_firm_kw)
    blocked = room < BLOCKED_SLIVERS * rows.min_headroom
    weight_kw = fit_boxes(rows.per_limit_kw[blocked], room[blocked], weight_kw)
    return Rights(
        firm_kw, above_firm_kw, weight_kw, fit_boxes(rows.per_limit_kw, room, alone_kw), room
    )
