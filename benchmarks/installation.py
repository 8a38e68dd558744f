"""What the service's benchmarks share: a Postgres of their own, and feeders like the demo's."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta

from app.demo import households, street
from app.jobs.worker import Worker
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.inputs.capabilities import declare
from app.operations.inputs.customers import change_customers
from app.operations.inputs.feeders import create_feeder
from app.operations.inputs.forecasts import post_forecasts
from app.operations.inputs.networks import upload_network
from app.schemas.customers import NewDeclaration
from app.schemas.feeders import NewFeeder, PolicyChanges, Schedule
from app.service import Service
from app.settings import Settings
from app.store.database import Database
from app.store.schema import migrate
from solver_core.formats.case import NetworkSettings
from tests.support.servers import Postgres

HALF_HOUR = timedelta(minutes=30)


@contextmanager
def empty_service() -> Iterator[Service]:
    postgres = Postgres()
    postgres.start()
    try:
        settings = Settings.model_construct(database_url=postgres.new_database())
        with closing(Database(settings)) as database:
            migrate(database)
            yield Service(settings, database)
    finally:
        postgres.stop()
        postgres.remove()


def add_streets(service: Service, names: list[str], starts: list[datetime]) -> None:
    """Feeders that are ready to design those intervals. No two have quite the same network."""
    policy = PolicyChanges(v_min_pu=0.94, v_max_pu=1.1, gamma=3)
    now, model = service.clock(), street.opendss_model().encode()
    with service.database.writing() as session:
        for number, name in enumerate(names):
            new = NewFeeder(id=name, policy=policy, schedule=Schedule(automatic=False))
            settings = NetworkSettings(nominal_voltage_v=street.NOMINAL_VOLTAGE_V + number / 100)
            upload_network(session, create_feeder(session, new, now), "a.dss", model, settings, now)
    with closing(Worker(service)) as worker:
        worker.drain()
    with service.database.writing() as session:
        for name in names:
            feeder = find_feeder(session, LOCAL_OPERATOR, name, lock=True)
            register = [
                each.model_copy(update={"connection_point_id": f"{name}-{each.id}"})
                for each in households.register()
            ]
            change_customers(session, feeder, register, now)
            declaration = NewDeclaration(customers=households.capabilities())
            declare(session, LOCAL_OPERATOR, feeder, declaration, now)
            post_forecasts(session, feeder, [households.forecast(each) for each in starts], now)
