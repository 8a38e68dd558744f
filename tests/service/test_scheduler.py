from datetime import timedelta

from app.intervals import rfc3339
from app.jobs.scheduler import tick
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, battery, interval

PRESENT = MORNING.replace(minute=0)


def roll(service, work):
    service.clock.now += timedelta(seconds=5)
    tick(service)
    tick(service)
    work()


def designed(operator):
    """How many intervals each run had, oldest first."""
    runs = operator.all_pages(f"{FEEDER}/runs", limit=2)
    return [run["progress"]["total"] for run in reversed(runs)]


def test_the_horizon_rolls_forward(lane, service, work, clock):
    lane.patch(FEEDER, {"schedule": {"horizon_hours": 1}})
    assert "in_fallback" in lane.alerts()
    assert rfc3339(PRESENT) in lane.alerts()["missing_forecast"]
    lane.forecast(*(interval(PRESENT + step * HALF_HOUR) for step in range(5)))
    roll(service, work)
    (feeder,) = lane.get("/v1/status")["feeders"]
    assert (feeder["covered_until"], feeder["alerts"]) == ("2131-03-04T10:30:00Z", [])
    clock.now += HALF_HOUR
    roll(service, work)
    assert designed(lane) == [3, 1]


def test_only_provisional_intervals_that_a_change_touches_are_designed_again(
    lane, service, work, clock
):
    roll(service, work)
    lane.forecast(interval(NOON))
    lane.register({"id": "ash", "connection_point_id": "A1"})
    roll(service, work)
    assert designed(lane) == [2]
    for export_kw in (3, 2, 1):
        lane.declare(battery("ash", max_export_kw=export_kw), valid_from=NOON + HALF_HOUR)
        tick(service)
    roll(service, work)
    assert designed(lane) == [2, 1]
    assert lane.envelope(at=NOON + HALF_HOUR)["export_kw"] <= 1
    clock.now = NOON
    lane.patch(FEEDER, {"policy": {"v_max_pu": 1.04}})
    roll(service, work)
    assert designed(lane) == [2, 1, 1]


def test_a_manual_feeder_is_left_alone(lane, service, work):
    lane.patch(FEEDER, {"schedule": {"automatic": False}})
    roll(service, work)
    assert designed(lane) == []


def test_intervals_are_left_to_an_operators_run_unless_it_is_cancelled(lane, service, work):
    kept, cancelled = lane.run(NOON), lane.run(NOON + HALF_HOUR)
    lane.post(f"/v1/runs/{cancelled['id']}/cancel", status=200)
    roll(service, work)
    assert designed(lane) == [1, 1, 1]
    assert lane.envelope()["run_id"] == kept["id"]
    assert lane.envelope(at=NOON + HALF_HOUR)["source"] == "design"


def test_an_interval_that_ends_in_the_queue_is_not_designed(lane, service, work, clock):
    roll(service, lambda: None)
    status = lane.get("/v1/status")
    assert status["queue"]["queued"] == 2
    assert {alert["code"] for alert in status["alerts"]} == {"no_worker", "no_scheduler"}
    clock.now = NOON + HALF_HOUR
    work()
    assert [lane.envelope(at=at)["source"] for at in (NOON, clock.now)] == ["fallback", "design"]
