"""Designs that are begun and recorded together, and the jobs that stand for a whole run."""

import dataclasses
from datetime import timedelta

import pytest
from sqlalchemy import event, select, update

from app.jobs import steps
from app.jobs.scheduler import tick
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.jobs.worker import Worker
from app.store import queue
from app.store.tables import Design, Job, Publication
from solver_core.formats.result import Result
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, interval, on_postgres
from tests.service.fleet import copy_lane, forecast, forecast_and_run, locked

GATE = NOON - timedelta(minutes=5)


@pytest.fixture
def result(designed):
    return Result.model_validate(designed.get(f"/v1/runs/{designed.envelope()['run_id']}/result"))


@pytest.fixture
def drain(service, result, monkeypatch):
    """A new worker whose solver gives one result at once. `acts` run in its calls, by number."""

    def with_acts(**acts):
        calls = []

        def answer(solver, call, still_wanted):
            calls.append(call)
            acts.get(f"call{len(calls)}", lambda _: None)(still_wanted)
            return result

        monkeypatch.setattr(SolverProcess, "call", answer)
        worker = Worker(service)
        acts = {name: act or (lambda _: worker.stopping.set()) for name, act in acts.items()}
        worker.drain()
        return len(calls)

    return with_acts


def statuses(lane, run):
    return [each["status"] for each in lane.poll(run)["intervals"]]


def jobs(service, *columns):
    with service.database.reading() as session:
        return session.execute(select(*columns).order_by(Job.deadline, Job.id)).all()


def begin(service, most):
    with service.database.writing() as session:
        lease = queue.claim(session, service.clock(), timedelta(minutes=1))
    return [*steps.begin_batch(service, lease, most)]


def schedule(service):
    service.clock.now += timedelta(seconds=5)
    tick(service)


@on_postgres
def test_a_day_of_designs_takes_few_statements_each(lane, service, drain):
    forecast(lane, FEEDER, intervals=24)
    statements, engine = [], service.database.engine

    def count(*_):
        statements.append(1)

    event.listen(engine, "before_cursor_execute", count)
    try:
        schedule(service)
        assert drain() == 23  # the first is unchanged
    finally:
        event.remove(engine, "before_cursor_execute", count)
    assert len(statements) < 6 * 24
    assert lane.envelope(at=NOON + 23 * HALF_HOUR)["source"] == "design"


def test_a_batch_gives_way_to_an_urgent_design(lane, service, clock, drain):
    long, urgent, seen = forecast_and_run(lane, FEEDER, intervals=6), {}, []

    def ask(_):
        seen.append(statuses(lane, long))
        urgent.update(forecast_and_run(lane, FEEDER, MORNING.replace(minute=0)))
        clock.now += timedelta(seconds=1)

    def look(_):
        seen.extend([statuses(lane, long), statuses(lane, urgent)])
        assert [attempts for (attempts,) in jobs(service, Job.attempts)] == [1, 0, 0, 0]

    assert drain(call3=ask, call4=look) == 7
    assert seen == [
        ["succeeded"] + ["running"] * 5,
        ["succeeded"] * 3 + ["queued"] * 3,
        ["running"],
    ]
    assert lane.poll(long)["status"] == "succeeded"


def test_a_slow_design_holds_back_no_other(lane, clock, drain):
    run, seen = forecast_and_run(lane, FEEDER, intervals=4), []

    def hang(still_wanted):
        clock.now += timedelta(seconds=6)
        assert still_wanted()
        seen.extend(statuses(lane, run))

    assert drain(call3=hang) == 4
    assert seen == ["succeeded", "succeeded", "running", "queued"]
    assert lane.poll(run)["status"] == "succeeded"


def test_a_crash_costs_only_its_own_design_an_attempt(lane, service, drain):
    run, seen = forecast_and_run(lane, FEEDER, intervals=5), []

    def crash(_):
        raise SolverCrashedError("it was made to")

    assert drain(call3=crash, call4=lambda _: seen.extend(jobs(service, Job.attempts))) == 6
    assert seen == [(2,), (0,), (0,)]
    assert lane.poll(run)["status"] == "succeeded"


def test_a_worker_that_is_stopped_records_what_it_has_and_hands_back_the_rest(lane, service, drain):
    run = forecast_and_run(lane, FEEDER, intervals=5)
    assert drain(call3=None) == 3
    assert statuses(lane, run) == ["succeeded"] * 3 + ["queued"] * 2
    assert jobs(service, Job.attempts, Job.leased_until) == [(0, None)] * 2


def test_a_pressing_design_is_taken_alone(lane, service, clock):
    forecast_and_run(lane, FEEDER, intervals=4)
    clock.now = GATE - timedelta(minutes=9)
    assert [len(begin(service, 24)) for _ in range(2)] == [1, 3]


def test_only_the_leases_that_stand_are_recorded(lane, service, clock, result):
    run = lane.run(intervals=2)
    leases = begin(service, 24)
    clock.now += timedelta(minutes=2)
    assert [each.attempt for each in begin(service, 24)] == [2]
    assert steps.finish_batch(service, dict.fromkeys(leases, result)) == leases[1:]
    assert statuses(lane, run) == ["running", "succeeded"]


def test_a_gate_that_closes_during_the_writing_undoes_only_its_own_interval(lane, service, result):
    before, run = lane.envelope(), lane.run(intervals=2)
    leases = begin(service, 24)
    times = iter([GATE - timedelta(seconds=10)] * 3)
    stalling = dataclasses.replace(service, clock=lambda: next(times, GATE))
    assert steps.finish_batch(stalling, dict.fromkeys(leases, result)) == leases
    outcomes = [each["publication"] for each in lane.poll(run)["intervals"]]
    assert (outcomes, lane.envelope()) == (["too_late", "published"], before)
    assert lane.cohort(at=NOON + HALF_HOUR)["run_id"] == run["id"]


def test_one_job_stands_for_an_automatic_run_until_it_is_begun(lane, service):
    forecast(lane, FEEDER, intervals=3)
    schedule(service)
    queued_at = service.clock()
    assert jobs(service, Job.deadline, Job.followers) == [(GATE, 2)]
    assert lane.get("/v1/status")["queue"]["queued"] == 3
    lane.forecast(interval(NOON + HALF_HOUR, load_kw=0.9))
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 0}})
    schedule(service)
    assert len(lane.get(f"{FEEDER}/runs")["items"]) == 1  # its designs have yet to take inputs
    begin(service, 1)
    assert jobs(service, Job.deadline, Job.followers, Job.queued_at) == [
        (NOON + step * HALF_HOUR, 0, queued_at) for step in range(3)
    ]


@pytest.mark.parametrize("end", ["cancelled", "attempts_used_up"])
def test_no_design_is_stranded_when_that_job_ends_unbegun(lane, service, end):
    schedule(service)
    (run,) = lane.get(f"{FEEDER}/runs")["items"]
    if end == "cancelled":
        lane.post(f"/v1/runs/{run['id']}/cancel", status=200)
        assert (statuses(lane, run), jobs(service, Job.id)) == (["cancelled"] * 2, [])
        return
    with service.database.writing() as session:
        session.execute(update(Job).values(attempts=service.settings.job_attempts))
    assert [len(begin(service, 1)) for _ in range(2)] == [0, 1]
    assert statuses(lane, run) == ["failed", "running"]


@on_postgres
def test_one_round_gives_each_feeder_its_own_schedule_and_skips_a_locked_one(lane, service):
    hourly, held = (copy_lane(service.database, name) for name in ("hourly", "held"))
    lane.patch(hourly, {"schedule": {"interval_minutes": 60, "gate_closure_minutes": 20}})
    for feeder in (hourly, held):
        forecast(lane, feeder)
    with locked(service.database, "held"):
        schedule(service)
    with service.database.reading() as session:
        query = select(Design.feeder_id, Design.end, Job.deadline).outerjoin(Job)
        assert session.execute(query.order_by(Design.feeder_id, Design.start)).all() == [
            ("hourly", NOON + 2 * HALF_HOUR, NOON - timedelta(minutes=20)),
            ("lane", NOON + HALF_HOUR, GATE),
            ("lane", NOON + 2 * HALF_HOUR, None),
        ]
    schedule(service)
    assert len(lane.get(f"{held}/runs")["items"]) == 1


@pytest.mark.parametrize(("withdrawn_s", "intervals"), [(None, 1), (60, 1), (61, 2)])
def test_a_final_interval_is_rolled_only_if_it_was_never_served_as_final(
    designed, service, clock, withdrawn_s, intervals
):
    designed.forecast(interval(NOON, load_kw=0.9))
    clock.now = GATE
    with service.database.writing() as session:
        withdrawn_at = withdrawn_s and GATE - timedelta(seconds=withdrawn_s)
        session.execute(update(Publication).values(withdrawn_at=withdrawn_at))
    schedule(service)
    assert designed.get(f"{FEEDER}/runs")["items"][0]["progress"]["total"] == intervals
