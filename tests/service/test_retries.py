"""Failures that may pass, and intervals that go final on older inputs."""

from datetime import timedelta

import pytest

from app.jobs.scheduler import tick
from tests.service.driver import FEEDER, NOON, battery, interval, on_sqlite

SECOND = timedelta(seconds=1)
GATE = NOON - timedelta(minutes=5)


@pytest.mark.parametrize("automatic", [True, False])
def test_a_design_that_timed_out_is_tried_again(lane, worker, service, clock, automatic):
    lane.patch(FEEDER, {"schedule": {"automatic": automatic, "horizon_hours": 3}})
    clock.now += 5 * SECOND
    tick(service) if automatic else lane.run()
    worker.fail(worker.take())
    assert worker.take() is None
    assert "design_failed" in lane.alerts()
    clock.now += 10 * SECOND
    worker.drain()
    assert lane.envelope()["source"] == "design"
    assert "design_failed" not in lane.alerts()


@on_sqlite
def test_the_waits_grow_and_then_it_is_given_up(lane, worker, clock):
    lane.run()
    worker.fail(worker.take())
    for wait_s in (10, 60, 600, 3600):
        clock.now += (wait_s - 1) * SECOND
        assert worker.take() is None
        clock.now += SECOND
        worker.fail(worker.take(), "out_of_memory")
    assert lane.get("/v1/status")["queue"]["queued"] == 0
    assert "design_failed" in lane.alerts()


@on_sqlite
@pytest.mark.parametrize(("code", "publish"), [("bad_input", True), ("timed_out", False)])
def test_bad_inputs_and_what_ifs_are_not(lane, worker, clock, code, publish):
    lane.run(publish=publish)
    worker.fail(worker.take(), code)
    clock.now += 600 * SECOND
    assert worker.take() is None


@on_sqlite
def test_a_retry_gives_way_to_a_newer_design(lane, worker, clock):
    lane.run()
    worker.fail(worker.take())
    newer = lane.run()
    worker.drain()
    clock.now += 10 * SECOND
    assert worker.take() is None
    assert lane.envelope()["run_id"] == newer["id"]


@on_sqlite
def test_a_check_that_timed_out_serves_nothing_and_is_tried_again(designed, worker, clock):
    before = designed.envelope()
    designed.declare(*(battery(home) for home in ("ash", "birch")))
    designed.change_settings(line_ratings_a={"thin": 80})
    worker.fail(worker.take())
    assert "its check failed" in designed.alerts()["outdated_design"]
    clock.now += 10 * SECOND
    worker.drain()
    assert designed.envelope() == before


def test_an_interval_that_goes_final_on_older_inputs_is_an_alert(designed, clock):
    designed.forecast(interval(NOON, load_kw=0.9))
    assert "stale_inputs" not in designed.alerts()
    clock.now = GATE
    assert designed.alert("stale_inputs")["intervals"] == 1


@on_sqlite
def test_so_is_one_whose_inputs_changed_while_it_was_being_designed(lane, worker, clock):
    lane.run()
    lane.forecast(interval(NOON, load_kw=0.9))
    worker.drain()
    clock.now = GATE
    assert "stale_inputs" in lane.alerts()


@on_sqlite
@pytest.mark.parametrize("load_kw", [0.5, 0.9])
def test_but_not_one_that_caught_up_or_changed_after_the_gate(
    designed, worker, service, clock, load_kw
):
    designed.forecast(interval(NOON, load_kw=0.7))
    designed.forecast(interval(NOON, load_kw=load_kw))
    clock.now += 5 * SECOND
    tick(service)
    worker.drain()
    clock.now = GATE
    designed.forecast(interval(NOON, load_kw=0.1))
    assert "stale_inputs" not in designed.alerts()
