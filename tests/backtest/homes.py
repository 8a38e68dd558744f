"""A few weeks of six homes, by the hour. The sun is short, so that a day takes few designs."""

import csv
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from solver_core import Case
from solver_core.backtest.homes import Homes, Powers

FIRST_DAY, DAYS, HOUR = date(2025, 3, 3), 24, timedelta(hours=1)
REPLAYED = [FIRST_DAY + timedelta(days=DAYS - k) for k in (2, 1)]
IDS = [f"house{k}" for k in range(1, 7)]
CURVE = [[220, 0], [235, 0], [250, -3]]


def lane_case(policy=None, **roofs):
    """The last house has a charger, and the others solar."""
    devices = [{"max_export_kw": 9, "solar_kwp": 10, **roofs}] * 5 + [{"max_import_kw": 20}]
    return Case(
        network={"path": "lane.dss", "nominal_voltage_v": 230, "source_pu": 1.02},
        policy=policy or {},
        customers=[
            {"id": name, "load_kw": 1, "load_kvar": 0, **own}
            for name, own in zip(IDS, devices, strict=True)
        ],
    )


def lane_homes(zone="Australia/Brisbane", first_day=FIRST_DAY, charges=False):
    zone, rng = ZoneInfo(zone), np.random.default_rng(0)
    midnight = datetime.combine(first_day, time(), zone).astimezone(UTC)
    starts = [(midnight + k * HOUR).astimezone(zone) for k in range(24 * DAYS)]
    hour = np.array([start.hour for start in starts])[:, None]
    load_kw = rng.gamma(3, 0.2, (len(starts), 6))
    sun = np.isin(hour, (11, 12, 13)) * rng.uniform(0.6, 1, hour.shape)
    solar_kw = sun * rng.uniform(8, 9, load_kw.shape) * [1, 1, 1, 1, 1, 0]
    charging_kw = charges * (hour == 19) * np.array([0, 0, 0, 0, 0, 20.0])
    return Homes(starts, HOUR, Powers(load_kw.round(3), solar_kw.round(3), charging_kw))


def write_wide(path, homes, kw, ids=IDS):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["start", *ids])
        rows = zip(homes.starts, kw.round(3).tolist(), strict=True)
        writer.writerows([start.isoformat(), *row] for start, row in rows)
    return path
