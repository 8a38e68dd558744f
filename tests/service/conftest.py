"""The service in this process, on each real database, with a real solver and a set clock."""

from contextlib import ExitStack, closing
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import delete

from app.api.application import create_api
from app.jobs.scheduler import refresh_feeders, tick
from app.jobs.solver_process import SolverProcess
from app.jobs.worker import Worker
from app.operations.keys import create_key
from app.schemas.keys import NewKey
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from app.store.tables import ApiKey, AuditEntry, Table
from tests.service.driver import HALF_HOUR, HOMES, MORNING, NOON, Caller, battery, interval, model
from tests.service.stepwise import StepwiseWorker
from tests.support.servers import Postgres


class Clock:
    now = MORNING

    def __call__(self):
        return self.now


@pytest.fixture(scope="session")
def postgres():
    server = Postgres()
    server.start()
    yield server
    server.stop()
    server.remove()


@pytest.fixture(scope="session", params=["sqlite", "postgres"])
def new_database_url(request, tmp_path_factory):
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database
    return lambda: f"sqlite:///{tmp_path_factory.mktemp('data') / 'leeway.sqlite'}"


@pytest.fixture(scope="session")
def _installations():
    """One for each database, kept while the tests go back and forth: solvers are slow to start."""
    with ExitStack() as stack:
        yield stack, {}


@pytest.fixture(scope="session")
def _installation(new_database_url, _installations):
    stack, by_kind = _installations
    url = new_database_url()
    if (kind := url.partition(":")[0]) not in by_kind:
        settings = Settings.model_construct(database_url=url, max_body_mb=1)
        service = Service(settings, stack.enter_context(closing(Database(settings))), Clock())
        migrate(service.database)
        worker = stack.enter_context(closing(Worker(service)))
        by_kind[kind] = service, worker, stack.enter_context(TestClient(create_api(service)))
    return by_kind[kind]


@pytest.fixture
def service(_installation):
    service = _installation[0]
    service.clock.now = MORNING
    with service.database.writing() as session:
        for table in reversed(Table.metadata.sorted_tables):
            session.execute(table.delete())
    return service


@pytest.fixture
def clock(service):
    return service.clock


@pytest.fixture
def work(_installation):
    """Do every job that is waiting."""
    return _installation[1].drain


@pytest.fixture
def settle(service, clock, work):
    """Let some time pass, with the scheduler and a worker."""

    def after(**time):
        clock.now += timedelta(**time)
        refresh_feeders(service)
        work()
        clock.now += timedelta(seconds=3)
        tick(service)
        work()

    return after


@pytest.fixture(scope="session")
def _solver_and_imports():
    solver = SolverProcess(Settings.model_construct())
    yield solver, {}
    solver.stop()


@pytest.fixture
def worker(service, _solver_and_imports):
    return StepwiseWorker(service, *_solver_and_imports)


@pytest.fixture
def operator(service, _installation):
    with service.database.writing() as session:
        issued = create_key(session, NewKey(role="operator"), service.clock())
    return Caller(_installation[2], issued.key)


@pytest.fixture(scope="session")
def _kept_rows():
    return {}


@pytest.fixture
def set_up_once(service, _kept_rows):
    """An import starts a process. So a set-up is done once on each database, and its rows kept."""
    tables = [table for table in Table.metadata.sorted_tables if table is not ApiKey.__table__]

    def restore_or_do(name, set_up):
        if kept := _kept_rows.get((service.settings.database_url, name)):
            with service.database.writing() as session:
                for table, rows in kept.items():
                    session.execute(table.insert(), rows)
            return
        set_up()
        with service.database.writing() as session:
            session.execute(delete(AuditEntry))
            _kept_rows[service.settings.database_url, name] = {
                table: [dict(row) for row in rows]
                for table in tables
                if (rows := session.execute(table.select()).mappings().all())
            }

    return restore_or_do


@pytest.fixture
def imported(operator, work, set_up_once):
    """The operator of a feeder that has a network and nothing else, not even audit entries."""

    def set_up():
        operator.post("/v1/feeders", {"id": "lane"})
        operator.upload(model())
        work()

    set_up_once("imported", set_up)
    return operator


@pytest.fixture
def lane(imported):
    """The operator of a feeder that is ready to design from noon to one o'clock.

    `north` coordinates cedar and elm. `south` has birch, which is independent, as is ash.
    """
    owners = {"birch": "south", "cedar": "north", "elm": "north"}
    imported.register(*({"id": home, "aggregator": name} for home, name in owners.items()))
    imported.declare(*(battery(home, coordinated=owners.get(home) == "north") for home in HOMES))
    imported.forecast(interval(NOON), interval(NOON + HALF_HOUR))
    return imported


@pytest.fixture
def north(lane):
    return lane.as_role("aggregator", aggregator="north")


@pytest.fixture
def designed(lane, work):
    """The same, once the half hour from noon has been designed."""
    lane.run()
    work()
    return lane
