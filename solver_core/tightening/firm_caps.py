"""Where firm amounts don't fit, the caps at the meter under which they do.

The caps are the same for every customer, as a DSO's fallback usually is. They are estimated from
the design's constraints. Margins move with the sets, so a trial design must show that they fit.
"""

from dataclasses import replace

import numpy as np

from solver_core.allocation.rights import KEPT_FROM_FIRM
from solver_core.allocation.working_set import Allocator
from solver_core.arrays import Flags, Reals
from solver_core.customers import Customers
from solver_core.errors import DesignError
from solver_core.formats.case import Case
from solver_core.formats.result import Engine
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.sharing import box_use
from solver_core.proof.stress import Allowed
from solver_core.rounding import FLOAT_ERROR_KW, floor_to_watts
from solver_core.tightening.candidates import Candidate
from solver_core.tightening.rounds import proved_design

# Range against speed. The share of an overfilled constraint that capped firm amounts may use. More
# gives higher caps, which fail their trial more often.
USED_WHEN_CAPPED = 0.85
ESTIMATES = 2  # Speed. Each costs a design. After them, only caps of zero are tried
BISECTIONS = 12  # Speed. A cap is found to a few watts
STEPS_PER_KW = 20  # a cap is a round figure, for people to set
_ROUNDING_KW = 0.002  # firm amounts are rounded up to a watt


def short_sides(customers: Customers, candidate: Candidate) -> Flags:
    """(2,) whether any customer's export, and any one's import, is below its firm amount."""
    return np.asarray((candidate.sets.limit_kw < customers.firm_kw - FLOAT_ERROR_KW).any(axis=1))


def fitting_caps_kw(
    point: OperatingPoint, allowed: Allowed, short: Candidate, case: Case, engine: Engine
) -> Reals | None:
    """(2,) for export and import, infinite where none is needed. None if none was found."""
    if short.proof is None:
        return None
    customers, asked_kw = point.customers, _most_at_meter_kw(point.customers)
    for attempt in range(ESTIMATES + 1):
        present_kw = _most_at_meter_kw(customers)
        caps_kw = _estimate(customers, short) if attempt < ESTIMATES else None
        if caps_kw is None and allowed.stress is not None:
            return None  # such designs are the slowest, and no cap makes room on a broken limit
        caps_kw = np.zeros(2) if caps_kw is None else caps_kw
        if (caps_kw > present_kw - _ROUNDING_KW).all():
            return None
        customers = replace(customers, firm_kw=_capped_firm_kw(customers, caps_kw))
        trial = OperatingPoint(point.model, customers, case)
        try:
            short = proved_design(trial, allowed, Allocator(engine))
        except DesignError:
            return None
        if not short_sides(customers, short).any():
            return np.where(caps_kw < asked_kw - _ROUNDING_KW, _round_down(caps_kw), np.inf)
    return None


def _own_load_kw(customers: Customers) -> Reals:
    """(2, customers) the flexible power that takes the meter to zero."""
    return np.outer([-1.0, 1.0], customers.fixed_kva.real)


def _most_at_meter_kw(customers: Customers) -> Reals:
    firm_kw = customers.firm_kw
    most_kw: Reals = np.max(firm_kw - _own_load_kw(customers), 1, where=firm_kw > 0, initial=0.0)
    return most_kw


def _capped_firm_kw(customers: Customers, caps_kw: Reals) -> Reals:
    """Rounded up, as firm amounts are."""
    firm_kw = 0.0 - floor_to_watts(-caps_kw[:, None] - _own_load_kw(customers))
    return np.clip(firm_kw, 0, customers.firm_kw)


def _estimate(customers: Customers, short: Candidate) -> Reals | None:
    """None where the constraints show no room even with caps of zero."""
    per_limit_kw, headroom = short.constraints.per_limit_kw, short.constraints.usable_headroom
    overfilled = box_use(per_limit_kw, customers.firm_kw) > (1 - 2 * KEPT_FROM_FIRM) * headroom
    per_limit_kw, headroom = per_limit_kw[overfilled], headroom[overfilled]

    def use(caps_kw: Reals) -> Reals:
        return box_use(per_limit_kw, _capped_firm_kw(customers, caps_kw))

    least = use(np.zeros(2))
    if not overfilled.any() or (least > headroom).any():
        return None
    most = np.maximum(USED_WHEN_CAPPED * headroom, least)

    def furthest(fitting_kw: Reals, wanted_kw: Reals) -> Reals:
        if (use(wanted_kw) <= most).all():
            return wanted_kw
        for _ in range(BISECTIONS):
            middle_kw = (fitting_kw + wanted_kw) / 2
            fits = (use(middle_kw) <= most).all()
            fitting_kw, wanted_kw = (middle_kw, wanted_kw) if fits else (fitting_kw, middle_kw)
        return fitting_kw

    # A direction that was met is left alone if it can be. Then each takes what room is left.
    present_kw, is_short = _most_at_meter_kw(customers), short_sides(customers, short)
    caps_kw = furthest(np.zeros(2), present_kw * ~is_short)
    for raised in (is_short, *np.eye(2, dtype=bool)):
        caps_kw = furthest(caps_kw, np.where(raised, present_kw, caps_kw))
    return np.where(caps_kw < present_kw, _round_down(caps_kw), caps_kw)


def _round_down(caps_kw: Reals) -> Reals:
    return np.floor((caps_kw + FLOAT_ERROR_KW) * STEPS_PER_KW) / STEPS_PER_KW
