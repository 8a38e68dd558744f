"""What a reader should know before trusting a backtest's figures."""

from collections.abc import Iterator
from datetime import datetime, time

import numpy as np

from solver_core.arrays import Flags
from solver_core.backtest.net_meters import MeteredHomes
from solver_core.backtest.run import Backtest
from solver_core.backtest.workers import Designed
from solver_core.errors import DesignError
from solver_core.formats.result import Notice
from solver_core.notices import count_of, some_of

ENOUGH_HISTORY_DAYS = 21  # with fewer, the allowance has seen too few rare loads
BEYOND_CAPABILITY = 1.05  # meters and ratings disagree by less than this


def doubts(backtest: Backtest) -> Iterator[Notice]:
    yield from _of_designs(backtest)
    yield from _of_readings(backtest)


def _of_designs(backtest: Backtest) -> Iterator[Notice]:
    tried = backtest.designs.by_moment
    if failed := {at: each for at, each in tried.items() if isinstance(each, DesignError)}:
        (day, period), error = next(iter(failed.items()))
        first = datetime.combine(day, time()) + period * backtest.homes.interval
        message = (
            f"{len(failed):,} of {count_of(len(tried), 'design')} failed, and those intervals had "
            f"the fallback of 0 kW at the meter. The first was at {first:%Y-%m-%d %H:%M}: {error}"
        )
        yield Notice(code="designs_failed", message=message)
    if count := sum(isinstance(d, Designed) and d.status == "stressed" for d in tried.values()):
        message = (
            f"in {count:,} of {count_of(len(tried), 'design')}, the homes' own load could break a "
            "limit with no help from their devices. Leeway's limits then only make that no worse"
        )
        yield Notice(code="stressed", message=message)


def _of_readings(backtest: Backtest) -> Iterator[Notice]:
    homes, customers = backtest.homes, backtest.case.customers
    powers = homes.powers[backtest.rows]

    def named(ever: Flags) -> str:
        return some_of(customers[i].id for i in np.flatnonzero(ever.any(axis=0)))

    has_readings = homes.powers.has_readings
    before = has_readings & (homes.day < (backtest.days[0] - homes.first_day).days)
    if (days := len(np.unique(homes.day[before]))) < ENOUGH_HISTORY_DAYS:
        message = (
            f"the first day was forecast from only {count_of(days, 'day')} of history, so its "
            f"allowance for error is rough: {ENOUGH_HISTORY_DAYS} or more are better"
        )
        yield Notice(code="short_history", message=message)
    replayed = np.concatenate([homes.rows_of(day) for day in backtest.days])
    if count := int((~has_readings[replayed]).sum()):
        message = f"no load is known in {count_of(count, 'interval')}, so those are not scored"
        yield Notice(code="intervals_missing", message=message)
    if (is_missing := np.isnan(powers.load_kw)).any():
        message = (
            f"the forecast stands in for {count_of(int(is_missing.sum()), 'missing load')} out of "
            f"{is_missing.size:,}, from {named(is_missing)}"
        )
        yield Notice(code="loads_missing", message=message)
    if isinstance(homes, MeteredHomes):
        message = (
            "only the meters' net readings were given, so each home's load, solar and charging "
            "are estimates. Much of what an earlier limit held back may be missing: higher limits "
            "would then export more, and break the network's limits more often, than shown here"
        )
        yield Notice(code="estimated_from_meters", message=message)
        return
    for kw, what, capability in (
        (powers.solar_kw, "solar", "max_export_kw"),
        (powers.charging_kw, "charging", "max_import_kw"),
    ):
        if (has_gaps := np.isnan(kw[(kw > 0).any(axis=1)])).any():
            message = f"the {what} of {named(has_gaps)} has gaps, which count as none"
            yield Notice(code=f"{what}_missing", message=message)
        most_kw = np.array([getattr(customer, capability) for customer in customers])
        if (is_beyond := (kw > BEYOND_CAPABILITY * most_kw)).any():
            message = (
                f"the {what} of {named(is_beyond)} is at times more than its {capability}. Leeway "
                "offers no more than that, and the other rules do: check the case and the units"
            )
            yield Notice(code=f"{what}_beyond_capability", message=message)
