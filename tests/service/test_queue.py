"""The order in which jobs are done, and the designs that are spared."""

from datetime import timedelta
from itertools import groupby

import pytest

from app.jobs import steps
from app.jobs.scheduler import tick
from app.store import queue
from app.store.tables import Design
from solver_core.formats.result import Result
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, battery, interval, model

PRESENT = MORNING.replace(minute=0)


def claim(service, continuing_run=None):
    with service.database.writing() as session:
        return queue.claim(session, service.clock(), timedelta(minutes=1), continuing_run)


def schedule(service):
    service.clock.now += timedelta(seconds=5)
    tick(service)


@pytest.fixture
def done(monkeypatch):
    """Each design's run and start, in the order that they are begun."""
    order, begin = [], steps.begin

    def watched(service, lease):
        with service.database.reading() as session:
            order.append((lease.run_id, session.get_one(Design, lease.design_id).start))
        return begin(service, lease)

    monkeypatch.setattr(steps, "begin", watched)
    return order


def test_runs_take_turns_of_several_intervals_nearest_first(lane, work, done, monkeypatch):
    monkeypatch.setattr("app.jobs.worker._TURN_JOBS", 3)
    monkeypatch.setattr("app.jobs.worker._TURN_S", 3600)
    lane.forecast(*(interval(NOON + step * HALF_HOUR) for step in range(7)))
    long, short = lane.run(intervals=7, publish=False)["id"], lane.run(intervals=2)["id"]
    work()
    turns = [(run, len(list(jobs))) for run, jobs in groupby(run for run, _ in done)]
    assert turns == [(long, 3), (short, 2), (long, 4)]
    assert [start for run, start in done if run == long] == [NOON + n * HALF_HOUR for n in range(7)]


def test_an_interval_that_cannot_wait_interrupts_a_turn(lane, service):
    lane.forecast(interval(PRESENT))
    long = lane.run(intervals=2)["id"]
    assert claim(service).run_id == long
    lane.run(PRESENT, publish=False)
    urgent = lane.run(PRESENT)["id"]
    assert [claim(service, long).run_id for _ in range(2)] == [urgent, long]


def test_a_second_worker_takes_another_feeder_if_there_is_one(lane, work, service, clock):
    other = "/v1/feeders/other"
    lane.post("/v1/feeders", {"id": "other"})
    lane.upload(model(), feeder=other)
    work()
    lane.post(f"{other}/forecasts", {"intervals": [interval(NOON)]})
    lane.run(intervals=2)
    clock.now += timedelta(seconds=30)
    lane.post(f"{other}/runs", {"start": "2131-03-04T12:00Z", "end": "2131-03-04T12:30Z"}, 202)
    assert [claim(service).feeder_id for _ in range(3)] == ["lane", "other", "lane"]


def test_inputs_that_come_to_the_same_are_not_designed_again(lane, service, work):
    schedule(service)
    work()
    before = lane.envelope()
    lane.declare(battery("ash", max_export_kw=1))
    lane.declare(battery("ash"), valid_until=NOON + HALF_HOUR)
    schedule(service)
    work()
    run = lane.poll(lane.get(f"{FEEDER}/runs")["items"][0])
    assert [each["publication"] for each in run["intervals"]] == ["unchanged", "published"]
    assert (run["status"], lane.envelope()) == ("succeeded", before)
    assert "earlier run" in lane.get(f"/v1/runs/{run['id']}/result", 404)["detail"]


def test_a_slow_design_of_inputs_that_were_then_undone_is_not_published(lane, service, work):
    schedule(service)
    work()
    before = lane.envelope()
    result = Result.model_validate(lane.get(f"/v1/runs/{before['run_id']}/result"))
    lane.forecast(interval(NOON, load_kw=0.9))
    schedule(service)
    slow = claim(service)
    assert steps.begin(service, slow)
    lane.forecast(interval(NOON))
    schedule(service)
    work()
    assert steps.finish(service, slow, result)
    assert lane.envelope() == before
