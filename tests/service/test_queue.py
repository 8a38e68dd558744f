"""The order in which jobs are done, and the designs that are spared."""

from datetime import timedelta
from itertools import groupby

import pytest
from sqlalchemy import select, update

from app.jobs import steps
from app.jobs.scheduler import tick
from app.jobs.solver_process import SolverProcess
from app.store import queue
from app.store.tables import Design, Job
from solver_core.formats.result import Result
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    MORNING,
    NOON,
    battery,
    interval,
    model,
    on_postgres,
)
from tests.service.fleet import copy_lane, forecast, forecast_and_run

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
    order, begin = [], steps.begin_batch

    def watched(service, lease, most):
        calls = begin(service, lease, most)
        with service.database.reading() as session:
            order.extend((j.run_id, session.get_one(Design, j.design_id).start) for j in calls)
        return calls

    monkeypatch.setattr(steps, "begin_batch", watched)
    return order


def test_runs_take_turns_of_several_intervals_nearest_first(lane, work, done, monkeypatch):
    monkeypatch.setattr("app.jobs.worker._TURN_JOBS", 3)
    lane.forecast(*(interval(NOON + step * HALF_HOUR) for step in range(7)))
    long, short = lane.run(intervals=7, publish=False)["id"], lane.run(intervals=2)["id"]
    work()
    turns = [(run, len(list(jobs))) for run, jobs in groupby(run for run, _ in done)]
    assert turns == [(long, 3), (short, 2), (long, 4)]
    assert [start for run, start in done if run == long] == [NOON + n * HALF_HOUR for n in range(7)]


def test_short_runs_with_gates_get_as_long_a_turn_as_a_what_if(lane, work, done, monkeypatch):
    monkeypatch.setattr("app.jobs.worker._TURN_JOBS", 2)
    what_if = forecast_and_run(lane, FEEDER, intervals=5, publish=False)["id"]
    for step in range(3):
        lane.run(NOON + step * HALF_HOUR)
    work()
    turns = [(kind, len(list(jobs))) for kind, jobs in groupby(r == what_if for r, _ in done)]
    assert turns == [(True, 2), (False, 2), (True, 2), (False, 1), (True, 1)]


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


@on_postgres
def test_after_a_refresh_of_the_whole_fleet_no_gate_is_missed(lane, service, work, monkeypatch):
    """Twelve feeders, and a minute for each design: the first gate needs 12 of its 45 minutes."""
    clock, solve = service.clock, SolverProcess.call
    clock.now = NOON - timedelta(minutes=57)
    feeders = [FEEDER, *(copy_lane(service.database, f"lane{n}") for n in range(11))]
    for feeder in feeders:
        forecast(lane, feeder, intervals=6)
        clock.now += timedelta(seconds=30)
        schedule(service)
    assert NOON - timedelta(minutes=5) - clock.now == timedelta(minutes=45)

    def solve_slowly(*arguments):
        clock.now += timedelta(minutes=1)
        return solve(*arguments)

    monkeypatch.setattr(SolverProcess, "call", solve_slowly)
    work()
    with service.database.reading() as session:
        designs = session.scalars(select(Design)).all()
    assert [each.publication for each in designs] == ["published"] * 72
    late = [d for d in designs if d.finished_at > d.start - timedelta(minutes=5)]
    assert [(each.feeder_id, each.start) for each in late] == []


def test_a_turn_is_cut_short_once_the_next_gate_needs_the_time(lane, service, clock):
    """Twenty designs have the same gate, and 10 s are allowed for each."""
    long = forecast_and_run(lane, FEEDER, NOON + HALF_HOUR, intervals=3)["id"]
    for _ in range(20):
        lane.run()
    gate = NOON - timedelta(minutes=5)
    clock.now = gate - timedelta(minutes=14)
    assert claim(service, long).run_id == long
    clock.now = gate - timedelta(minutes=13)
    assert claim(service, long).deadline == gate


def test_a_what_if_and_an_import_do_not_wait_for_a_backlog(lane, service, clock):
    for _ in range(3):
        lane.run(intervals=2)
    clock.now += timedelta(minutes=20)
    what_if = lane.run(publish=False)["id"]
    lane.upload(model())
    assert claim(service).upload_id
    assert claim(service).run_id == what_if


def test_a_change_of_gate_closure_moves_the_deadlines(lane, service):
    lane.run()
    lane.run(publish=False)
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 60}})
    with service.database.reading() as session:
        deadlines = session.scalars(select(Job.deadline).order_by(Job.id)).all()
    assert deadlines == [NOON - timedelta(hours=1), None]


def test_a_delayed_job_is_queued_but_not_taken_early(lane, service, clock):
    lane.run()
    with service.database.writing() as session:
        session.execute(update(Job).values(not_before=clock.now + HALF_HOUR))
    assert claim(service) is None
    assert lane.get("/v1/status")["queue"] == {"queued": 1, "running": 0, "oldest_queued_s": None}
    clock.now += HALF_HOUR
    assert claim(service)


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
