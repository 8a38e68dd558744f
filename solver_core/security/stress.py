"""Whether the fixed load alone, with its forecast error, breaks a limit."""

from dataclasses import dataclass

import numpy as np

from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.network.powerflow import States

ERROR_CLIMBS = 2


@dataclass(frozen=True)
class Stress:
    """The limit that the fixed load breaks most."""

    signal: int
    size: float  # per unit, or the share of the rating


def find_stress(interval: Interval, rows: Rows) -> Stress | None:
    """This goes by the AC limits: idle can break a linear row and still keep its limit."""
    sizes = np.abs(interval.idle_signal)[None]
    if interval.error.possible:
        states = _worst_errors(interval, rows)
        sizes = np.vstack([sizes, np.abs(interval.flow.signals(states))])
    signals = np.arange(sizes.shape[1])
    high, low = sizes.max(axis=0), sizes.min(axis=0)
    over = high - interval.limit(signals, np.ones(len(signals)))
    under = np.where(interval.is_current, -np.inf, interval.policy.v_min_pu - low)
    beyond = np.maximum(over, under) / interval.sliver(signals)
    worst = int(beyond.argmax())
    if beyond[worst] <= 0:
        return None
    return Stress(worst, float(high[worst] if over[worst] > under[worst] else low[worst]))


def _worst_errors(interval: Interval, rows: Rows) -> States:
    """The fixed load with the worst error for each row that the error takes half way or more."""
    near = rows[np.flatnonzero(rows.headroom < interval.error.margin(rows.slopes))]
    slopes = near.slopes
    for _ in range(ERROR_CLIMBS):
        fixed_kva = interval.customers.fixed_kva + interval.error.worst(slopes)
        states = interval.flow.solve(fixed_kva, interval.idle.volts, tolerance_pu=1e-8)
        if not states.converged.all():
            raise DesignError(
                "the power flow doesn't converge within the forecast error: "
                "check load_error_kw, load_error_kvar and gamma"
            )
        slopes = interval.flow.own_slopes(states, near.signal, near.sense, steps=2)
    return states
