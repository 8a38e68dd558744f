"""Three days on a set clock, with two schedulers, across each change of a half-hour zone."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import count, pairwise
from zoneinfo import ZoneInfo

import pytest

from app.jobs.scheduler import tick
from tests.service.driver import FEEDER, HOMES, battery, interval

ADELAIDE = ZoneInfo("Australia/Adelaide")
HOUR, MINUTE = timedelta(hours=1), timedelta(minutes=1)
EVE_AND_HOURS = {"sqlite": ((2026, 10, 3), 23), "postgresql": ((2027, 4, 3), 25)}


@pytest.fixture
def change(service):
    """The local midnight a day before, and how long the day of the change is. One per database."""
    eve, hours = EVE_AND_HOURS[service.database.engine.name]
    service.clock.now = datetime(*eve, tzinfo=ADELAIDE).astimezone(UTC)
    return datetime(*eve, tzinfo=ADELAIDE), hours


def test_there_is_no_gap_and_no_final_envelope_changes(change, imported, service, work, clock):
    dso, (eve, hours), loads_kw = imported, change, (n / 500 for n in count(100))
    schedule = {"interval_minutes": 60, "horizon_hours": 2, "gate_closure_minutes": 10}
    dso.patch(FEEDER, {"timezone": ADELAIDE.key, "schedule": schedule})
    dso.declare(*map(battery, HOMES))

    def forecast(start):
        load_kw = next(loads_kw)
        dso.forecast(interval(start, load_kw) | {"start": start.astimezone(ADELAIDE).isoformat()})
        return load_kw

    def roll():
        clock.now += timedelta(seconds=5)
        with ThreadPoolExecutor(2) as schedulers:
            list(schedulers.map(tick, [service] * 2))
        work()

    def served(start, end):
        return dso.all_pages(f"{FEEDER}/envelopes", from_=start, to=end)

    first = clock.now.replace(minute=0)
    forecast(first)
    forecast(first + HOUR)
    roll()
    final = served(first, first + HOUR)
    for start in (first + step * HOUR for step in range(1, 74)):
        clock.now = start - 12 * MINUTE
        assert {(e["source"], e["provisional"]) for e in served(start, start + HOUR)} == {
            ("design", True)
        }
        in_time_kw = forecast(start)
        roll()
        clock.now = start - 10 * MINUTE
        at_the_gate = served(start, start + HOUR)
        for each in at_the_gate:
            assert not each["provisional"]
            assert each["site_import_kw"] - each["import_kw"] == pytest.approx(
                in_time_kw, abs=1.1e-3
            )
        final += at_the_gate
        forecast(start)
        forecast(start + HOUR)
        dso.declare(battery("ash", max_export_kw=1 + start.hour / 10))
        roll()

    assert served(first, start + HOUR) == final
    assert {each["source"] for each in final} == {"design"}
    assert all(a["end"] == b["start"] for a, b in pairwise(final[:: len(HOMES)]))
    midnights = [(eve + timedelta(days=day)).isoformat() for day in (1, 2)]
    # Local midnight falls in the middle of an interval, so a day touches one more than its hours.
    assert len(served(*midnights)) == (hours + 1) * len(HOMES)
    runs = dso.all_pages(f"{FEEDER}/runs")
    assert (len(runs), {run["status"] for run in runs}) == (1 + 2 * 73, {"succeeded"})
