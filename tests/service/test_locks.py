"""A locked feeder holds up only what needs its lock, and only for so long."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest
from anyio.to_thread import current_default_thread_limiter
from fastapi.testclient import TestClient
from sqlalchemy import delete, select

from app.api.application import create_api
from app.api.routes import forecasts
from app.api.writes import Write
from app.errors import NotReadyError
from app.jobs.solver_process import SolverProcess
from app.service import Service
from app.store.database import Database
from app.store.tables import Feeder, Job
from app.store.timeouts import end_overdue_transactions
from tests.service.driver import FEEDER, HOMES, Caller, battery, model, on_postgres, reading
from tests.service.fleet import copy_lane, forecast_and_run, locked, set_and_lift_an_override, span
from tests.support.servers import wait_for


@pytest.fixture
def configured(service, operator):
    """Another process's view of the same database: its service, and the operator as its client."""
    with ExitStack() as stack:

        def start(**changes):
            settings = service.settings.model_copy(update=changes)
            database = stack.enter_context(closing(Database(settings)))
            other = Service(settings, database, service.clock)
            return other, Caller(stack.enter_context(TestClient(create_api(other))), operator.key)

        yield start


@pytest.fixture
def tries(monkeypatch):
    """The write that each try belongs to, as it ends."""
    ended, attempt = [], Write._try

    def watched(write, *arguments):
        try:
            return attempt(write, *arguments)
        finally:
            ended.append(write)

    monkeypatch.setattr(Write, "_try", watched)
    return ended


def test_a_wait_that_runs_out_is_a_503_and_stores_nothing(lane, service, configured):
    _, impatient = configured(lock_timeout_s=0.1)
    request = {"json": span(), "headers": {"Idempotency-Key": "once"}}
    with locked(service.database):
        answer = impatient.send("POST", f"{FEEDER}/runs", **request)
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "5")
        assert "holds a lock" in answer.json()["detail"]
        assert impatient.get(f"{FEEDER}/runs")["items"] == []
    impatient.ask("POST", f"{FEEDER}/runs", 202, **request)


def test_uploads_that_had_to_wait_are_whole_and_read_once(lane, service, tries, monkeypatch):
    read, reads = forecasts.read_forecasts, []
    monkeypatch.setattr(forecasts, "read_forecasts", lambda *a: reads.append(a) or read(*a))
    rows = "".join(f"{span()['start']},{home},0.75\n" for home in HOMES)
    table = {"content": f"start,customer,load_kw\n{rows}", "headers": {"Content-Type": "text/csv"}}
    tries.clear()
    with ThreadPoolExecutor() as pool, locked(service.database):
        sent = [
            pool.submit(lane.upload, model()),
            pool.submit(lane.ask, "POST", f"{FEEDER}/forecasts", 201, **table),
        ]
        wait_for(lambda: len(set(tries)) == 2, "both to meet the lock")
    assert all(each.result() for each in sent)
    assert len(reads) == 1
    assert lane.get(f"{FEEDER}/forecasts")["items"][0]["customers"][0]["load_kw"] == 0.75
    assert len(lane.all_pages("/v1/audit", action="upload_network")) == 1


@on_postgres
def test_a_crowd_that_waits_for_one_feeder_stops_nothing_else(lane, service, configured, tries):
    """There are more of them than the API has threads or connections."""
    other, (_, dso) = copy_lane(service.database, "other"), configured(lock_timeout_s=120)
    tries.clear()
    with ThreadPoolExecutor(60) as pool, locked(service.database):
        crowd = [pool.submit(dso.declare, battery("ash")) for _ in range(60)]
        wait_for(lambda: len(set(tries)) == len(crowd), "all to meet the lock")
        forecast_and_run(dso, other)
        dso.measure(reading("ash", 1))
        dso.get("/readyz")
        for feeder in (other, FEEDER):
            set_and_lift_an_override(dso, feeder)
        assert not any(each.done() for each in crowd)
    assert all(each.result() for each in crowd)


@on_postgres
def test_an_override_needs_none_of_the_shared_threads_or_connections(lane, service, configured):
    other, dso = configured()
    with ThreadPoolExecutor(45) as pool, psycopg.connect(service.settings.database_url) as blocker:
        blocker.execute("LOCK forecasts")
        readers = [pool.submit(dso.get, f"{FEEDER}/forecasts") for _ in range(45)]
        threads = lambda: dso.http.portal.call(current_default_thread_limiter)  # noqa: E731
        wait_for(lambda: threads().available_tokens == 0, "every thread to be taken")
        wait_for(lambda: other.database.engine.pool.checkedout() == 20, "every connection too")
        set_and_lift_an_override(dso, FEEDER)
        assert not any(each.done() for each in readers)


@on_postgres
def test_an_override_outwaits_a_stalled_deletion_of_its_feeder(lane, configured):
    stalling, dso = configured(stall_timeout_s=0.6, lock_timeout_s=0.5)

    def stall():
        with stalling.database.writing() as session:
            session.execute(delete(Feeder))
            dso.override(export_kw=0)

    with pytest.raises(NotReadyError, match="stalled for too long"):
        stall()
    assert lane.envelope()["source"] == "override"


def test_a_transaction_that_goes_on_too_long_is_undone(lane, configured):
    slow, _ = configured(transaction_timeout_s=0.2)

    def dawdle():
        with slow.database.writing() as session:
            session.execute(delete(Feeder))
            time.sleep(0.25)
            session.execute(select(Feeder))

    with pytest.raises(NotReadyError, match="LEEWAY_TRANSACTION_TIMEOUT_S"):
        dawdle()
    lane.get(FEEDER)


@on_postgres
def test_what_postgres_cannot_time_out_is_ended_by_another_process(lane, service, configured):
    """A batch of statements that stops half way, and a read behind a lock on its whole table."""
    watcher, _ = configured(stall_timeout_s=0.2, lock_timeout_s=0.1)
    url = service.settings.database_url

    def end_overdue():
        with watcher.database.reading() as session:
            return end_overdue_transactions(session, watcher.settings)

    with closing(psycopg.connect(url, application_name="leeway")) as frozen:
        frozen.execute("SET idle_in_transaction_session_timeout = '5s'")
        frozen.pgconn.enter_pipeline_mode()
        frozen.pgconn.send_query_params(b"UPDATE feeders SET name = 'lost'", None)
        frozen.pgconn.send_flush_request()
        frozen.pgconn.flush()
        assert wait_for(end_overdue, "the batch to be ended", 4) == 1
    assert lane.patch(FEEDER, {})["name"] == "lane"
    with ThreadPoolExecutor() as pool, psycopg.connect(url, application_name="psql") as bystander:
        bystander.execute("LOCK forecasts")
        read = pool.submit(lane.get, f"{FEEDER}/forecasts", 503)
        assert wait_for(end_overdue, "the read to be ended") == 1
        read.result()
        bystander.execute("SELECT 1")


@on_postgres
def test_a_worker_passes_over_a_locked_feeder_and_spends_no_attempt(lane, service, work):
    held_up = lane.run(intervals=2)
    other = forecast_and_run(lane, copy_lane(service.database, "other"), intervals=2)
    with locked(service.database) as session:
        for _ in range(service.settings.job_attempts + 1):
            work()
        assert lane.poll(other)["status"] == "succeeded"
        assert session.execute(select(Job.attempts, Job.leased_until)).all() == [(0, None)] * 2
    work()
    assert lane.poll(held_up)["status"] == "succeeded"


def test_a_result_is_kept_until_its_feeder_comes_free(lane, service, work, monkeypatch, caplog):
    held_up = lane.run()
    other = forecast_and_run(lane, copy_lane(service.database, "other"))
    solve, calls = SolverProcess.call, []
    with ThreadPoolExecutor() as pool, ExitStack() as lock:

        def solve_and_lock(solver, call, still_wanted):
            outcome = solve(solver, call, still_wanted)
            if not calls:
                lock.enter_context(locked(service.database))
            calls.append(call)
            return outcome

        monkeypatch.setattr(SolverProcess, "call", solve_and_lock)
        working = pool.submit(work)
        wait_for(lambda: "waits to be recorded" in caplog.text, "the worker to meet the lock")
        if not service.database.is_sqlite:  # where the lock is on the whole file
            wait_for(lambda: lane.poll(other)["status"] == "succeeded", "the other feeder")
        assert lane.poll(held_up)["status"] == "running"
    working.result()
    assert (lane.envelope()["run_id"], len(calls)) == (held_up["id"], 2)
