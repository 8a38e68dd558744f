"""The largest static limit that keeps Leeway's promise, with the same allowance for error."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from solver_core.arrays import Flags, Reals
from solver_core.customers import SIGNS
from solver_core.design import Designer
from solver_core.formats.case import Case
from solver_core.formats.result import Result
from solver_core.limits.allowance import error_effects
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import OperatingPoint

STEP_KW = 0.02
# Speed. The proof is tried in so many intervals for each direction, as ranked by the linear model.
HARDEST_INTERVALS = 8

# A customer that a result lacks is verified at its firm amounts.
_NO_SETS = Result.model_construct(customers=[], cohorts=[])  # type: ignore[call-arg]


def linear_limit_kw(point: OperatingPoint) -> Reals:
    """(2,) about the most that all can have at their meters. It only ranks the intervals."""
    constraints = linear_constraints(point)
    per_kw = constraints.per_limit_kw * (point.customers.max_kw > 0)
    at_zero = (per_kw * np.outer(SIGNS, -point.customers.fixed_kva.real)).sum(axis=2)
    # The constraints allow for the error at idle, but devices at their limits take some of it up.
    sensitivities, scenarios_kva = constraints.sensitivities, point.error.scenarios_kva
    at_limits = error_effects(point.customers, sensitivities, scenarios_kva).max(axis=1)
    free = constraints.headroom + point.error.margin(sensitivities) - at_limits
    headroom, together = free[:, None] - at_zero, per_kw.sum(axis=2)
    most_kw = np.divide(headroom, together, out=np.full_like(headroom, np.inf), where=together > 0)
    least_kw: Reals = most_kw.min(axis=0, initial=np.inf)
    return least_kw


def proved_limit_kw(designer: Designer, cases: Sequence[Case], in_use: Flags) -> Reals:
    """(2,) export and import limits at the meter that are proved in every case, hardest first.

    The directions draw on the same headroom, so they rise together, and then each by itself.
    One that is not `in_use` stays at zero.
    """
    reach_kw = max(
        max(c.max_export_kw - c.load_kw, c.max_import_kw + c.load_kw)
        for case in cases
        for c in case.customers
    )
    limit_kw = np.zeros(2)
    for way in (np.ones(2), *np.eye(2)) if in_use.all() else (in_use.astype(float),):
        steps = int(np.ceil((reach_kw - limit_kw[way > 0].min()) / STEP_KW))
        for case in cases:
            steps = _steps_proved(designer, case, limit_kw, STEP_KW * way, steps)
        limit_kw = (limit_kw + steps * STEP_KW * way).round(3)
    return limit_kw


def _steps_proved(
    designer: Designer, case: Case, start_kw: Reals, step_kw: Reals, most: int
) -> int:
    def fails(steps: int) -> bool:
        export_kw, import_kw = (start_kw + steps * step_kw).tolist()
        customers = [
            c.model_copy(
                update={
                    "firm_export_kw": max(export_kw + c.load_kw, 0),
                    "firm_import_kw": max(import_kw - c.load_kw, 0),
                }
            )
            for c in case.customers
        ]
        return not designer.verify(case.model_copy(update={"customers": customers}), _NO_SETS).holds

    if most <= 0 or not fails(most):
        return max(most, 0)
    return bisect_left(range(1, most), True, key=fails)
