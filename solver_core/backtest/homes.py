"""What the customers drew and could have given, and what was known of that before each day."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cached_property

import numpy as np

from solver_core.arrays import Flags, Indices, Reals, Table
from solver_core.customers import EXPORT, IMPORT
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import LoadForecast, forecast_loads


@dataclass(frozen=True)
class Powers(Table):
    """(intervals, customers) means, with no limit on anybody. What is unknown is NaN."""

    load_kw: Reals  # the fixed load, less any generation that nobody controls
    solar_kw: Reals  # what an export limit can curtail
    charging_kw: Reals  # what an import limit can hold back

    @property
    def net_kw(self) -> Reals:
        """At the meter, export positive."""
        return self.solar_kw - self.load_kw - self.charging_kw

    @property
    def is_active(self) -> Flags:
        return (self.solar_kw > 0) | (self.charging_kw > 0)

    @property
    def has_readings(self) -> Flags:
        """(intervals,) whether anybody's load is known."""
        return np.asarray(np.isfinite(self.load_kw).any(axis=1))

    @property
    def surplus_kw(self) -> Reals:
        """The solar that the home can't use itself."""
        return np.clip(self.net_kw, 0, self.solar_kw)

    def curtailed_kw(self, limit_kw: Reals) -> Reals:
        """(intervals, 2, customers) what devices give up to hold their meters to these limits.

        As in the service, a limit never forces a device to act, so one below zero counts as zero.
        """
        limit_kw, net_kw = np.maximum(limit_kw, 0), self.net_kw
        solar_kw = np.clip(net_kw - limit_kw[..., EXPORT, :], 0, self.solar_kw)
        charging_kw = np.clip(-net_kw - limit_kw[..., IMPORT, :], 0, self.charging_kw)
        return np.stack([solar_kw, charging_kw], axis=1)

    def site_kw(self, limit_kw: Reals) -> Reals:
        """At the meter under these limits, export positive."""
        curtailed_kw = self.curtailed_kw(limit_kw)
        site_kw: Reals = self.net_kw - curtailed_kw[:, EXPORT] + curtailed_kw[:, IMPORT]
        return site_kw


@dataclass(frozen=True)
class Past:
    """All that one day's limits may depend on. The two histories cover the same days."""

    forecast: LoadForecast
    exports: History  # what would have crossed each meter, had its device had no limit
    imports: History


@dataclass(frozen=True)
class Homes:
    """`starts` are in order, one `interval` apart, and on the clock that the homes keep."""

    starts: list[datetime]
    interval: timedelta
    powers: Powers

    @property
    def first_day(self) -> date:
        return self.starts[0].date()

    @property
    def periods_per_day(self) -> int:
        return timedelta(days=1) // self.interval

    @cached_property
    def day(self) -> Indices:
        """(intervals,) counted from the first."""
        return np.array([(start.date() - self.first_day).days for start in self.starts])

    @cached_property
    def period(self) -> Indices:
        """(intervals,) the time of day. An hour that the clocks repeat has the same ones twice."""
        since_midnight = (timedelta(hours=at.hour, minutes=at.minute) for at in self.starts)
        return np.array([each // self.interval for each in since_midnight])

    def rows_of(self, day: date) -> Indices:
        return np.flatnonzero(self.day == (day - self.first_day).days)

    def by_clock(self, kw: Reals, before: date | None = None) -> History:
        """Lay (intervals, customers) out by day and period, with nothing from `before` on."""
        days = int(self.day[-1]) + 1
        if before is not None:
            days = min(max((before - self.first_day).days, 0), days)
        laid_out = np.full((days, self.periods_per_day, kw.shape[1]), np.nan)
        kept = self.day < days
        laid_out[self.day[kept], self.period[kept]] = kw[kept]
        return History(self.first_day, laid_out)

    def before(self, day: date) -> Past | None:
        """None where no load is known from before that day."""
        forecast = forecast_loads(self.by_clock(self.powers.load_kw, day), day)
        if forecast is None:
            return None
        exports_kw, imports_kw = self._wanted_kw
        return Past(forecast, self.by_clock(exports_kw, day), self.by_clock(imports_kw, day))

    @cached_property
    def _wanted_kw(self) -> tuple[Reals, Reals]:
        """A customer whose load is unknown is taken to want all that its device could use."""
        powers = self.powers
        charging_kw = np.nan_to_num(powers.charging_kw)
        net_kw = np.nan_to_num(powers.solar_kw) - np.nan_to_num(powers.load_kw) - charging_kw
        exports_kw = np.maximum(net_kw, 0) * np.sign(powers.solar_kw)
        return exports_kw, np.maximum(-net_kw, 0) * np.sign(powers.charging_kw)
