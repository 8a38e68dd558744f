from datetime import timedelta

import pytest

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, interval, model


def ids(operator, **query):
    page = operator.get("/v1/status", limit=1, **query)
    found = page["feeders"]
    while page["next"]:
        page = operator.get("/v1/status", limit=1, cursor=page["next"], **query)
        found += page["feeders"]
    assert page["matching"] == len(found)
    return [feeder["id"] for feeder in found]


def test_feeders_come_worst_first_and_can_be_searched(lane, work, clock):
    lane.patch(FEEDER, {"name": "Église Lane", "schedule": {"horizon_hours": 1}})
    lane.post("/v1/feeders", {"id": "new", "name": "100% New Lane"})
    lane.post("/v1/feeders", {"id": "undesigned"})
    lane.upload(model(), feeder="/v1/feeders/undesigned")
    lane.run(intervals=2)
    work()
    clock.now = NOON
    assert ids(lane) == ["undesigned", "new", "lane"]
    assert ids(lane, search="LANE") == ["new", "lane"]
    assert ids(lane, search="lane église") == ids(lane, severity="ok") == ["lane"]
    assert ids(lane, search="%") == ids(lane, feeder="new") == ["new"]
    assert ids(lane, feeder="none") == []
    offer = {s: sum(lane.envelope(h)[s] for h in HOMES) for s in ("export_kw", "import_kw")}
    counts = {"feeders": 3, "critical": 1, "warning": 1, "ok": 1}
    assert lane.get("/v1/status", search="new")["fleet"] == pytest.approx(counts | offer)


def test_coverage_ends_at_the_first_gap_and_the_alert_says_why(lane, work, clock):
    lane.patch(FEEDER, {"schedule": {"horizon_hours": 3}})
    lane.forecast(interval(NOON + 3 * HALF_HOUR), interval(NOON + 4 * HALF_HOUR, homes=["ash"]))
    lane.run(intervals=5)
    work()
    clock.now = NOON + timedelta(minutes=10)
    (feeder,) = lane.get("/v1/status")["feeders"]
    assert (feeder["covered_until"], feeder["coverage_s"]) == ("2131-03-04T13:00:00Z", 3000)
    (alert,) = feeder["alerts"]
    assert (alert["code"], alert["intervals"]) == ("missing_forecast", 3)
    assert alert["start"] == rfc3339(NOON + 2 * HALF_HOUR)
    assert lane.envelope(at=NOON + 4 * HALF_HOUR)["source"] == "fallback"
    lane.forecast(*(interval(NOON + step * HALF_HOUR) for step in (2, 4, 5)))
    lane.run(intervals=6)
    work()
    assert lane.alerts() == {}


def test_a_stressed_interval_is_a_warning_ahead_and_critical_when_it_comes(lane, work, clock):
    lane.patch(FEEDER, {"schedule": {"horizon_hours": 1}})
    lane.forecast(interval(NOON + HALF_HOUR, load_kw=4), interval(NOON + 2 * HALF_HOUR))
    lane.run(intervals=3)
    work()
    for clock.now, severity in ((NOON, "warning"), (NOON + HALF_HOUR, "critical")):
        (feeder,) = lane.get("/v1/status")["feeders"]
        (alert,) = (each for each in feeder["alerts"] if each["code"] == "stressed")
        assert feeder["severity"] == alert["severity"] == severity
