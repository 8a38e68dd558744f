"""Standbys, lists of hosts, and hosts whose clocks are wrong."""

from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from fastapi.testclient import TestClient

from app.api.application import create_api
from app.cli.assembly import build_api, build_service
from app.jobs.background import heartbeat
from app.operations.keys import create_key
from app.schemas.keys import NewKey
from app.service import Service
from app.settings import Settings
from app.store.clock import DatabaseClock
from app.store.database import Database
from app.store.schema import migrate
from solver_core.errors import InputError
from tests.service.driver import Caller
from tests.support.servers import Postgres, free_port, leeway, wait_for


def install(url):
    """The operator's key."""
    with closing(Database(Settings.model_construct(database_url=url))) as database:
        migrate(database)
        with database.writing() as session:
            return create_key(session, NewKey(role="operator"), database.clock()).key


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def started(stack, server):
    stack.callback(server.remove)
    server.start()
    stack.callback(server.stop)
    return server


def test_a_standby_is_not_ready_and_a_list_of_hosts_follows_the_primary(stack):
    primary = started(stack, Postgres())
    url = primary.new_database()
    key = install(url)
    standby = started(stack, Postgres(standby_of=primary))

    def url_at(*ports):
        return url.replace(f"127.0.0.1:{primary.port}", ",".join(f"127.0.0.1:{p}" for p in ports))

    def operator_at(*ports):
        settings = Settings.model_construct(database_url=url_at(*ports))
        database = stack.enter_context(closing(Database(settings)))
        return Caller(TestClient(create_api(Service(settings, database))), key)

    misdirected = operator_at(standby.port)
    assert "read-only" in misdirected.get("/readyz", 503)["detail"]
    answer = misdirected.send("POST", "/v1/feeders", json={"id": "lane"})
    assert (answer.status_code, answer.headers["retry-after"]) == (503, "5")
    assert "read-only" in answer.json()["detail"]
    refused = leeway("keys", "create", "--role", "viewer", database_url=url_at(standby.port))
    assert (refused.returncode, refused.stderr[:32]) == (1, "error: the database is read-only")

    listed = operator_at(free_port(), standby.port, primary.port)
    listed.get("/readyz")
    listed.post("/v1/feeders", {"id": "lane"})
    wait_for(lambda: misdirected.get("/v1/feeders")["items"], "the standby to catch up")
    primary.stop()
    try:
        listed.get("/readyz", 503)
        standby.promote()
        for number, dso in enumerate((listed, misdirected)):
            dso.get("/readyz")
            dso.post("/v1/feeders", {"id": f"after{number}"})
    finally:
        primary.start()


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [
        ("a:5432,b:5433", {"host": "a,b", "port": "5432,5433"}),
        ("a,b:5433", {"host": "a,b", "port": ",5433"}),
        ("a,b", {"host": "a,b"}),
        ("[::1]:5432,b:5433", {"host": "::1,b", "port": "5432,5433"}),
        ("a:5432", {"host": "a", "port": 5432}),
    ],
)
def test_hosts_are_listed_as_for_psql(hosts, expected):
    url = f"postgresql://me:p,w@{hosts}/leeway?sslmode=require&application_name=dso"
    engine = Database(Settings.model_construct(database_url=url)).engine
    _, arguments = engine.dialect.create_connect_args(engine.url)
    common = {"user": "me", "password": "p,w", "dbname": "leeway", "sslmode": "require"}
    assert arguments.items() >= (common | expected).items()
    assert arguments["application_name"] == "leeway: dso"
    assert arguments.get("target_session_attrs") == ("read-write" if "," in hosts else None)


@pytest.mark.parametrize("hosts", ["a:x,b:5433", "[::1,b"])
def test_a_bad_list_of_hosts_is_refused_without_showing_the_password(hosts):
    with pytest.raises(InputError, match="LEEWAY_DATABASE_URL") as refusal:
        Database(Settings.model_construct(database_url=f"postgresql://me:secret@{hosts}/leeway"))
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "offset_s", "words"),
    [("api", 600, "ahead of"), ("worker", -600, "behind"), ("scheduler", 4, "ahead of")],
)
def test_a_host_whose_clock_is_off_goes_by_the_databases_and_is_an_alert(
    postgres, stack, monkeypatch, kind, offset_s, words
):
    url = postgres.new_database()
    key = install(url)
    wrong = timedelta(seconds=offset_s)
    monkeypatch.setattr("app.store.clock.system_clock", lambda: datetime.now(UTC) + wrong)
    monkeypatch.setattr("app.cli.assembly.configure_logs", lambda _: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    service = build_service(Settings.model_construct(database_url=url))
    stack.callback(service.database.close)
    with ExitStack() as process:
        dso = Caller(TestClient(create_api(service)), key)
        before = datetime.now(UTC) - timedelta(seconds=0.5)
        told = datetime.fromisoformat(dso.get("/v1/status")["time"])
        assert before <= told <= datetime.now(UTC) + timedelta(seconds=0.5)

        def alerts():
            return [a for a in dso.get("/v1/status")["alerts"] if a["code"] == "clock_offset"]

        process.enter_context(
            TestClient(build_api(service)) if kind == "api" else heartbeat(service, kind)
        )
        (alert,) = wait_for(alerts, "a heartbeat")
        assert f" s {words} the database's" in alert["message"]
        metrics = dso.send("GET", "/metrics").text.splitlines()
        (line,) = (each for each in metrics if each.startswith("leeway_clock_offset_seconds"))
        assert float(line.split()[-1]) == pytest.approx(abs(offset_s), abs=0.5)
    assert alerts() == []


def test_a_slow_answer_does_not_set_the_clock_back(monkeypatch):
    noon, monotonic_s = datetime(2131, 3, 4, 12, tzinfo=UTC), [100.0]
    monkeypatch.setattr("app.store.clock.time", SimpleNamespace(monotonic=lambda: monotonic_s[0]))
    clock = DatabaseClock()
    clock.set(noon, asked_s=100)
    monotonic_s[0] = 160
    clock.set(noon + timedelta(seconds=1), asked_s=101)
    assert clock() == noon + timedelta(seconds=60)
    clock.set(noon, asked_s=160)  # the database's own clock was put back
    assert clock() == noon
