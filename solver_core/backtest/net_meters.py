"""Homes of which only the meters' net readings are known."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.backtest.homes import Homes, Past, Powers
from solver_core.forecasting.history import History
from solver_core.forecasting.loads import HISTORY_DAYS, forecast_loads
from solver_core.forecasting.separation import Devices, separate, typical_forecast
from solver_core.formats.case import Case

# For scoring, readings are separated about so many days at a time. One fit of the roofs' sizes and
# facings doesn't hold across the seasons.
BLOCK_DAYS = 28


@dataclass(frozen=True)
class MeteredHomes(Homes):
    """`powers` are estimated from all the readings, so they serve only for scoring.

    What was known before a day is separated afresh, from the readings before it.
    """

    site_kw: Reals  # (intervals, customers) export positive
    capability_kw: Reals  # (2, customers)

    def before(self, day: date) -> Past | None:
        site = self.by_clock(self.site_kw, day).recent(day, HISTORY_DAYS)
        if not len(site.kw):
            return None
        load, net_kw = _separated(site, self.capability_kw)
        forecast = forecast_loads(load, day) or typical_forecast(site)
        exports_kw, imports_kw = (
            np.maximum(sign * net_kw, 0) * (most_kw > 0)
            for sign, most_kw in zip((1, -1), self.capability_kw, strict=True)
        )
        return Past(forecast, *(History(site.first_day, kw) for kw in (exports_kw, imports_kw)))


def metered_homes(
    starts: list[datetime], interval: timedelta, site_kw: Reals, case: Case
) -> MeteredHomes:
    """Where a meter doesn't show the fixed load, it is taken as usual for the time of day."""
    capability_kw = np.array([(c.max_export_kw, c.max_import_kw) for c in case.customers]).T
    clock = Homes(starts, interval, Powers(-site_kw, 0 * site_kw, 0 * site_kw))
    site = clock.by_clock(site_kw)
    blocks = np.array_split(np.arange(len(site.kw)), max(len(site.kw) // BLOCK_DAYS, 1))
    parts = [
        _separated(History(site.first_day + timedelta(int(days[0])), site.kw[days]), capability_kw)
        for days in blocks
    ]
    load = History(site.first_day, np.concatenate([own.kw for own, _ in parts]))
    net_kw = np.concatenate([own_kw for _, own_kw in parts])
    after = site.first_day + timedelta(days=len(site.kw))
    usual_kw = (forecast_loads(load, after) or typical_forecast(site)).load_kw
    load_kw = np.where(np.isnan(load.kw), usual_kw, load.kw)[clock.day, clock.period]
    net_kw = site_kw + (net_kw - site.kw)[clock.day, clock.period]
    flexible_kw = np.clip(net_kw + load_kw, -capability_kw[1], capability_kw[0]).round(6)
    powers = Powers(flexible_kw - net_kw, np.maximum(flexible_kw, 0), np.maximum(-flexible_kw, 0))
    return MeteredHomes(starts, interval, powers, site_kw, capability_kw)


def _separated(site: History, capability_kw: Reals) -> tuple[History, Reals]:
    """The fixed load, and what each meter would have shown with no export limit."""
    can_export, can_import = capability_kw > 0
    devices: Indices = np.select([can_import, can_export], [Devices.OTHER, Devices.SOLAR])
    parts = separate(site, devices, np.array(np.inf), capability_kw[0])
    return parts.load, np.where(parts.surplus.kw > 0, parts.surplus.kw, site.kw)
