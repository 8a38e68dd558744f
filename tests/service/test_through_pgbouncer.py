"""The service as real processes, all of which reach Postgres through a real PgBouncer."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta

import psycopg
import pytest

from app.intervals import interval_at
from app.settings import Settings
from app.store.database import Database
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval, model
from tests.service.fleet import copy_lane, forecast_and_run, set_and_lift_an_override
from tests.service.installation import Installation
from tests.support.servers import pgbouncer, wait_for

SLOW_FORECASTS = """
    CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(3); RETURN NULL; END';
    CREATE TRIGGER pause AFTER INSERT OR UPDATE ON forecasts FOR EACH ROW
        WHEN (NEW.feeder_id = 'lane') EXECUTE FUNCTION pause()
"""
PAUSED = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
FREE_FEEDERS = "SELECT id FROM feeders FOR NO KEY UPDATE SKIP LOCKED"


@pytest.fixture(scope="module")
def direct_url(postgres):
    return postgres.new_database()


@pytest.fixture(scope="module")
def installation(direct_url):
    with ExitStack() as stack:
        installed = Installation(stack, stack.enter_context(pgbouncer(direct_url)))
        dso = installed.dso
        dso.post("/v1/feeders", {"id": "lane", "schedule": {"automatic": False}})
        dso.upload(model())
        dso.wait_for_import()
        dso.declare(*map(battery, HOMES))
        installed.wait_until_ended(forecast_and_run(dso, FEEDER))
        yield installed


@pytest.fixture
def database(direct_url):
    with closing(Database(Settings.model_construct(database_url=direct_url))) as database:
        yield database


@pytest.fixture
def sql(direct_url):
    with psycopg.connect(direct_url, autocommit=True) as connection:
        yield connection.execute


def test_two_hundred_reads_all_succeed(installation):
    dso = installation.dso
    with ThreadPoolExecutor(8) as pool:
        served = list(pool.map(dso.envelope, HOMES * 50))
        list(pool.map(lambda _: dso.get(f"{FEEDER}/customers"), range(50)))
    assert [each["source"] for each in served] == ["design"] * 200
    assert dso.get("/v1/status")["alerts"] == []


def test_no_timeout_is_left_on_a_shared_connection(installation):
    with psycopg.connect(installation.database_url, autocommit=True) as connection:
        changed = "SELECT name FROM pg_settings WHERE source = 'session' AND name ~ 'timeout'"
        for _ in range(20):
            assert connection.execute(changed, prepare=False).fetchall() == []


def test_a_gate_that_has_come_near_is_designed_first(installation, database, sql):
    """Its feeder's run is queued last, while all the gates are still far off."""
    dso = installation.dso
    start = interval_at(datetime.now(UTC) + timedelta(hours=2), HALF_HOUR).start
    installation.worker.terminate()
    installation.worker.wait(60)
    feeders = [copy_lane(database, name) for name in ("first", "second", "last")]
    runs = [forecast_and_run(dso, feeder, start, intervals=3) for feeder in feeders]
    minutes = (start - datetime.now(UTC)) // timedelta(minutes=1) - 5
    dso.patch(feeders[-1], {"schedule": {"gate_closure_minutes": minutes}})
    installation.start_worker()
    for run in runs:
        assert {each["publication"] for each in installation.wait_until_ended(run)} == {"published"}
    order = "SELECT feeder_id, start FROM designs WHERE feeder_id <> 'lane' ORDER BY finished_at"
    assert sql(order).fetchone() == ("last", start)


def test_an_api_frozen_inside_a_write_holds_up_only_its_feeder(installation, database, sql):
    dso, worker, other = installation.dso, installation.worker, copy_lane(database, "other")
    frozen, its_client = installation.start_another_api()
    before = dso.get(f"{FEEDER}/forecasts")
    worker.terminate()
    worker.wait(60)
    held_up = dso.run()
    sql(SLOW_FORECASTS)
    with ThreadPoolExecutor(1) as pool:
        write = pool.submit(its_client.forecast, interval(NOON, load_kw=0.9), status=503)
        wait_for(lambda: sql(PAUSED).fetchone(), "the write")
        frozen.send_signal(signal.SIGSTOP)
        try:
            run = forecast_and_run(dso, other, intervals=2)
            installation.start_worker()
            assert {each["status"] for each in installation.wait_until_ended(run)} == {"succeeded"}
            for feeder in (other, FEEDER):
                set_and_lift_an_override(dso, feeder)
            assert ("lane",) not in sql(FREE_FEEDERS).fetchall()
            assert dso.poll(held_up)["status"] == "queued"
            # To spare the test the default 30 s, a process with less patience comes along.
            installation.start_another_api(stall_timeout_s=1)
            assert installation.wait_until_ended(held_up)[0]["publication"] == "published"
        finally:
            frozen.send_signal(signal.SIGCONT)
        write.result()
    assert its_client.get(f"{FEEDER}/forecasts") == before
