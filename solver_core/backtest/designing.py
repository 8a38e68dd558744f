"""Leeway's limits, day by day. Each day's fairness rests on those before, so they go in order."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from solver_core.arrays import Reals
from solver_core.backtest.homes import Homes, Past
from solver_core.backtest.outlook import Outlook, outlook_for, periods_in_use
from solver_core.backtest.static import HARDEST_INTERVALS
from solver_core.backtest.workers import Designed, Worker, Workers
from solver_core.customers import EXPORT
from solver_core.errors import DesignError, InputError, InputProblem
from solver_core.forecasting.history import History
from solver_core.forecasting.use import curtailed_shares
from solver_core.formats.case import Policy

# Speed. So many of a day's intervals are designed again at each stricter fairness, or as many more
# as give a short backtest the second number in all.
SAMPLES_PER_DAY, LEAST_SAMPLES = 2, 6
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly over the day, however many are taken

Moment = tuple[date, int]  # a day, and a period of it


@dataclass
class Designs:
    """An interval with no design, or with one that failed, has the fallback: 0 at the meter."""

    by_moment: dict[Moment, Designed | DesignError] = field(default_factory=dict)
    forecast_kw: dict[date, Reals] = field(default_factory=dict)  # (periods, customers)
    stricter: dict[Policy, dict[Moment, Designed]] = field(default_factory=dict)  # a sample
    # For each direction, the intervals that leave least for a static limit, hardest first.
    hardest: list[list[tuple[float, Outlook]]] = field(default_factory=lambda: [[], []])

    def note_hardness(self, design: Designed, outlook: Outlook) -> None:
        for own, limit_kw in zip(self.hardest, design.linear_static_kw.tolist(), strict=True):
            own.append((limit_kw, outlook))
            own.sort(key=lambda entry: entry[0])
            del own[HARDEST_INTERVALS:]

    def limit_kw(self, day: date) -> Reals:
        """(periods, 2, customers)"""
        periods, customers = self.forecast_kw[day].shape
        limit_kw = np.zeros((periods, 2, customers))
        for period in range(periods):
            if isinstance(design := self.by_moment.get((day, period)), Designed):
                limit_kw[period] = design.limit_kw
        return limit_kw


def design_days(
    workers: Workers,
    homes: Homes,
    days: Sequence[date],
    stricter: Sequence[Policy],
    progress: Callable[[float], None],
) -> Designs:
    """`progress` is told what share of the work is done."""
    designs, export_limits_kw = Designs(), dict[date, Reals]()
    samples: dict[tuple[Policy, Moment], Future[Designed | DesignError]] = {}
    per_day = max(SAMPLES_PER_DAY, -(-LEAST_SAMPLES // len(days)))
    for number, day in enumerate(days):
        if (past := homes.before(day)) is None:
            message = f"no load is known from before {day} to forecast from: start on a later day"
            raise InputError(InputProblem("--from", message))
        designs.forecast_kw[day] = past.forecast.load_kw
        curtailed, periods = _curtailed(past, export_limits_kw, day), periods_in_use(past, day)
        pending = {}
        for period in periods:
            outlook = outlook_for(past, day, period, curtailed)
            pending[period] = outlook, workers.submit(Worker.design, outlook)
        # No later day waits for these, so they keep the processes busy as this one ends.
        draws = range(number * per_day, (number + 1) * per_day) if periods else ()
        for period in {periods[int((k + 0.5) * GOLDEN_RATIO % 1 * len(periods))] for k in draws}:
            for policy in stricter:
                again = workers.submit(Worker.design, pending[period][0], policy)
                samples[policy, (day, period)] = again

        for done, (period, (outlook, future)) in enumerate(pending.items(), 1):
            designs.by_moment[day, period] = design = future.result()
            if isinstance(design, Designed):
                designs.note_hardness(design, outlook)
            progress((number + done / len(pending)) / len(days))
        export_limits_kw[day] = designs.limit_kw(day)[:, EXPORT]
    for (policy, moment), future in samples.items():
        if isinstance(design := future.result(), Designed):
            designs.stricter.setdefault(policy, {})[moment] = design
    progress(1)
    return designs


def _curtailed(past: Past, limits_kw: dict[date, Reals], day: date) -> list[float | None]:
    """Under the backtest's own limits. Days that it has not replayed are left out."""
    surplus = past.exports
    exported_kw = np.full(surplus.kw.shape, np.nan)
    for earlier, limit_kw in limits_kw.items():
        if 0 <= (row := (earlier - surplus.first_day).days) < len(exported_kw):
            exported_kw[row] = np.minimum(surplus.kw[row], limit_kw)
    return curtailed_shares(surplus, History(surplus.first_day, exported_kw), day)
