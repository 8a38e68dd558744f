"""A backtest, step by step."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import zip_longest

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.backtest.designing import Designs, design_days
from solver_core.backtest.homes import Homes, Powers
from solver_core.backtest.outlook import Outlook, replayed_case
from solver_core.backtest.scoring import Excess
from solver_core.backtest.workers import Worker, Workers, started_workers
from solver_core.customers import EXPORT
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Case, Policy
from solver_core.network.model import Network

Progress = Callable[[str, float], None]  # a step's name, and the share of it that is done


@dataclass(frozen=True)
class Options:
    risk: float = 0.01  # the share of intervals in which a limit may break, at worst
    static_export_kw: float = 1.5
    static_import_kw: float = np.inf
    tries_stricter_fairness: bool = True
    processes: int = 1


@dataclass(frozen=True)
class Rule:
    """What one way of setting limits did, in the scored intervals."""

    limit_kw: Reals  # (intervals, 2, customers), or (intervals, 2, 1) if it is the same for all
    excess: Excess


@dataclass(frozen=True)
class Backtest:
    """The *scored* intervals are those with readings, and with any sun or charging."""

    network: Network
    case: Case  # as it was replayed
    homes: Homes
    days: Sequence[date]
    options: Options
    designs: Designs
    rows: Indices  # of `homes`: the scored intervals
    powers: Powers  # in those, with the forecast in place of a missing load
    rules: dict[str, Rule]
    elapsed_s: float


def run_backtest(
    network: Network,
    case: Case,
    homes: Homes,
    days: Sequence[date],
    options: Options,
    progress: Progress = lambda _step, _share: None,
) -> Backtest:
    """Replay these days, which are in order but need not be adjacent. Raises `InputError`."""
    started_s, case = time.perf_counter(), replayed_case(case)
    is_scored = homes.powers.is_active.any(axis=1) & homes.powers.has_readings
    each_day = (
        (day, np.intersect1d(homes.rows_of(day), np.flatnonzero(is_scored))) for day in days
    )
    rows_by_day = {day: rows for day, rows in each_day if len(rows)}
    if not rows_by_day:
        message = f"there is no solar and no charging to limit from {days[0]} to {days[-1]}"
        raise InputError(InputProblem("", message))
    rows = np.concatenate(list(rows_by_day.values()))
    in_use = np.array(
        [(kw[rows] > 0).any() for kw in (homes.powers.solar_kw, homes.powers.charging_kw)]
    )
    wants_fairness = in_use[EXPORT] and options.tries_stricter_fairness
    stricter = stricter_policies(case.policy) if wants_fairness else []

    with started_workers(network, case, options.risk, options.processes) as workers:
        designs = design_days(workers, homes, days, stricter, partial(progress, "Designing"))
        periods = [(day, homes.period[own]) for day, own in rows_by_day.items()]
        forecasts_kw = [designs.forecast_kw[day][own] for day, own in periods]
        powers = _filled(homes.powers[rows], np.concatenate(forecasts_kw))

        progress("Scoring", 0)
        hardest = _hardest(designs, in_use)
        proved = workers.submit(Worker.proved_static_kw, hardest, in_use) if hardest else None
        common = [workers.submit(Worker.common_limit_kw, load_kw) for load_kw in forecasts_kw]
        limits_kw = {
            "leeway": np.concatenate([designs.limit_kw(day)[own] for day, own in periods]),
            "static": _always([options.static_export_kw, options.static_import_kw], len(rows)),
            "proved_static": _always(proved.result() if proved else [0, 0], len(rows)),
            "common_practice": np.concatenate([future.result() for future in common]),
            "no_limit": _always([np.inf, np.inf], len(rows)),
        }
        rules = _scored(workers, powers, limits_kw, homes.periods_per_day, progress)
    elapsed_s = time.perf_counter() - started_s
    return Backtest(network, case, homes, days, options, designs, rows, powers, rules, elapsed_s)


def stricter_policies(policy: Policy) -> list[Policy]:
    """Half way to strictly by rights, and all the way.

    More catch-up is not tried, as it acts through earlier days, which a sample leaves as they were.
    """
    sigmas = (policy.sigma_export / 2, 0.0) if policy.sigma_export else ()
    return [policy.model_copy(update={"sigma_export": sigma}) for sigma in sigmas]


def _filled(powers: Powers, forecast_kw: Reals) -> Powers:
    load_kw = np.where(np.isnan(powers.load_kw), forecast_kw, powers.load_kw)
    return Powers(load_kw, np.nan_to_num(powers.solar_kw), np.nan_to_num(powers.charging_kw))


def _hardest(designs: Designs, in_use: Flags) -> list[Outlook]:
    """Each direction's hardest in turn, and none twice."""
    ranked = zip_longest(*(own for own, used in zip(designs.hardest, in_use, strict=True) if used))
    return list({id(entry[1]): entry[1] for rank in ranked for entry in rank if entry}.values())


def _always(limit_kw: Reals | list[float], intervals: int) -> Reals:
    return np.tile(np.reshape(limit_kw, (2, 1)).astype(float), (intervals, 1, 1))


def _scored(
    workers: Workers, powers: Powers, limits_kw: dict[str, Reals], batch: int, progress: Progress
) -> dict[str, Rule]:
    parts = [slice(first, first + batch) for first in range(0, len(powers), batch)]
    pending = [
        workers.submit(Worker.score, powers[part], [kw[part] for kw in limits_kw.values()])
        for part in parts
    ]
    scores = []
    for done, future in enumerate(pending, 1):
        scores.append(future.result())
        progress("Scoring", done / len(pending))
    by_rule = zip(limits_kw.items(), zip(*scores, strict=True), strict=True)
    return {name: Rule(limit_kw, Excess.stack(own)) for (name, limit_kw), own in by_rule}
