"""Real processes and servers, stopped while designs are being replaced and clients are at work."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import count

import httpx2
import psycopg
import pytest
from fastapi.testclient import TestClient
from redis import Redis

from app.api.application import create_api
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, Caller, battery, interval, model
from tests.service.installation import DESIGNED, INTERVALS, Installation, Traffic
from tests.support.servers import wait_for

_loads_kw = (step / 100 for step in count(20))


def redesign(dso):
    """A run whose envelopes differ from all before it."""
    load_kw = next(_loads_kw)
    dso.forecast(*(interval(NOON + n * HALF_HOUR, load_kw + n / 1000) for n in range(INTERVALS)))
    return dso.run(intervals=INTERVALS)


def assert_published(installation, run):
    intervals = installation.wait_until_ended(run)
    assert {each["publication"] for each in intervals} == {"published"}, intervals


def freeze_in_mid_design(installation):
    """Stop the worker while it holds a lease, and return the run."""
    dso, worker = installation.dso, installation.worker

    def caught():
        worker.send_signal(signal.SIGSTOP)
        if not (is_running := dso.poll(run)["progress"]["running"]):
            worker.send_signal(signal.SIGCONT)
        return is_running or dso.poll(run)["status"] == "succeeded"

    for _ in range(10):
        run = redesign(dso)
        wait_for(caught, "a design to start")
        if dso.poll(run)["progress"]["running"]:
            return run
        worker.send_signal(signal.SIGCONT)
    pytest.fail("the worker was never caught at work")


@pytest.fixture(scope="module")
def installation(postgres):
    with ExitStack() as stack:
        installed = Installation(stack, postgres.new_database())
        dso = installed.dso
        dso.post("/v1/feeders", {"id": "lane", "schedule": {"automatic": False}})
        dso.upload(model())
        dso.wait_for_import()
        dso.declare(*map(battery, HOMES))
        assert_published(installed, redesign(dso))
        yield installed


@pytest.fixture
def traffic(installation):
    return Traffic(installation.dso).flowing()


def test_a_killed_workers_job_is_done_by_another(installation, traffic):
    with traffic:
        run = freeze_in_mid_design(installation)
        installation.worker.kill()
        installation.start_worker()
        assert_published(installation, run)


def test_a_worker_that_comes_back_late_overwrites_nothing(installation, traffic):
    dso, late = installation.dso, installation.worker
    with traffic:
        older = freeze_in_mid_design(installation)
        try:
            installation.start_worker()
            assert_published(installation, older)
            assert_published(installation, redesign(dso))
            served = dso.get(f"{FEEDER}/envelopes", **DESIGNED)
        finally:
            late.send_signal(signal.SIGCONT)
        late.terminate()
        assert late.wait(60) == 0
        assert dso.get(f"{FEEDER}/envelopes", **DESIGNED) == served


def test_sigterm_finishes_the_job_in_hand(installation):
    run = freeze_in_mid_design(installation)
    installation.worker.terminate()
    installation.worker.send_signal(signal.SIGCONT)
    assert installation.worker.wait(60) == 0
    progress = installation.dso.poll(run)["progress"]
    assert progress["succeeded"] > 0
    assert progress["succeeded"] + progress["queued"] == INTERVALS
    installation.start_worker()
    assert_published(installation, run)


def test_emptying_redis_loses_no_work(installation, traffic):
    with traffic, Redis(host="127.0.0.1", port=installation.redis_port) as redis:
        installation.worker.terminate()
        installation.worker.wait(60)
        run = redesign(installation.dso)
        wait_for(lambda: redis.llen("leeway"), "the wake-ups to be sent")
        redis.flushall()
        installation.start_worker()
        assert_published(installation, run)
        redis.flushall()
        assert_published(installation, redesign(installation.dso))


def test_work_accepted_without_redis_is_done_when_it_returns(installation, traffic):
    with traffic as clients:
        installation.redis.close()
        run = redesign(installation.dso)
        clients.wait_for_more()
        installation.dso.get("/readyz")
        installation.start_redis()
        assert_published(installation, run)


def test_every_process_recovers_from_a_crash_of_postgres(installation, postgres, traffic):
    with traffic:
        run = freeze_in_mid_design(installation)
        postgres.stop("immediate")
        try:
            installation.worker.send_signal(signal.SIGCONT)
            installation.dso.envelope(status=503)
            installation.dso.run(status=503)
        finally:
            postgres.start()
        assert_published(installation, run)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "terminated"])
def test_an_api_stopped_in_mid_write_does_all_of_it_or_none(installation, traffic, how):
    dso = installation.dso
    request = {"json": {"id": how.name}, "headers": {"Idempotency-Key": how.name}}
    held_up = (
        "SELECT count(*) FROM pg_locks WHERE relation = 'audit_entries'::regclass AND NOT granted"
    )
    with traffic, ThreadPoolExecutor(1) as pool:
        with psycopg.connect(installation.database_url) as blocker:
            # This write and the traffic's each store their rows, then wait to be audited.
            blocker.execute("LOCK audit_entries")
            answer = pool.submit(dso.send, "POST", "/v1/feeders", **request)
            wait_for(lambda: blocker.execute(held_up).fetchone() == (2,), "both writes")
            installation.api.send_signal(how)
            if how == signal.SIGKILL:
                assert isinstance(answer.exception(), httpx2.TransportError)
        installation.api.wait(60)
        installation.start_api()
        if how == signal.SIGTERM:
            assert answer.result().status_code == 201
        dso.get(f"/v1/feeders/{how.name}", 404 if how == signal.SIGKILL else 200)
        dso.ask("POST", "/v1/feeders", 201, **request)
        assert len(dso.all_pages("/v1/audit", feeder=how.name)) == 1


def test_a_dump_restores_and_serves_the_same_envelopes(installation, postgres, tmp_path):
    dso, dump, url = installation.dso, tmp_path / "leeway.dump", postgres.new_database()
    override = dso.override(customers=["ash"], export_kw=0.1)
    for program, *arguments in (
        ("pg_dump", "--format=custom", "--file", dump, installation.database_url),
        ("pg_restore", "--no-owner", "--single-transaction", "--dbname", url, dump),
    ):
        subprocess.run([postgres.program(program), *arguments], check=True)
    settings = Settings.model_construct(database_url=url)
    with closing(Database(settings)) as database:
        restored = Caller(TestClient(create_api(Service(settings, database))), dso.key)
        restored.get("/readyz")
        served = restored.get(f"{FEEDER}/envelopes", **DESIGNED)
        assert served == dso.get(f"{FEEDER}/envelopes", **DESIGNED)
        assert {each["source"] for each in served["items"]} == {"design", "override"}
        assert restored.envelope("elm") == dso.envelope("elm")
        restored.run()
    dso.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
