"""What the street's meters read until now: the invented weeks, with devices on their fallbacks."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from app.demo import households
from app.demo.sample_history import PERIODS, invented_weeks
from app.demo.street import HOUSES
from app.intervals import Span, intervals_over
from app.schemas.measurements import Reading

DAYS = 14

_DAY = timedelta(days=1)


def readings_until(now: datetime) -> list[Reading]:
    """Every meter's, to the last whole half hour."""
    weeks, zone, period = invented_weeks(), ZoneInfo(households.TIMEZONE), _DAY / PERIODS
    fallbacks_kw = {
        each.id: each.fallback_export_kw
        for each in (*households.register(), *households.inverters())
        if each.fallback_export_kw
    }
    limits_kw = [fallbacks_kw.get(house.id, np.inf) for house in HOUSES]
    site_kw = np.minimum(weeks.solar_kw - weeks.load_kw - weeks.charging_kw, limits_kw).round(3)
    readings = []
    for start, end in intervals_over(Span(now - DAYS * _DAY, now - period), period):
        local = start.astimezone(zone)
        day = (local.date() - now.astimezone(zone).date()).days - 1
        own_kw = site_kw[day, timedelta(hours=local.hour, minutes=local.minute) // period].tolist()
        readings += [
            Reading(customer=house.id, start=start, end=end, site_kw=kw)
            for house, kw in zip(HOUSES, own_kw, strict=True)
        ]
    return readings
