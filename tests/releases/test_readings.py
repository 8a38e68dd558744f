"""Readings of any times, as release 0.1 stored them, come through the change to blocks."""

import random
from contextlib import closing
from datetime import timedelta

import sqlalchemy as sa
from alembic import command

from app.intervals import EARLIEST, LATEST, Span
from app.operations.access import LOCAL_OPERATOR
from app.operations.compliance.measurements import list_readings, store_readings
from app.operations.paging import PageRequest
from app.schemas.measurements import Reading
from app.settings import Settings
from app.store import schema
from app.store.database import Database
from app.store.tables import Feeder
from tests.service.conftest import new_database_url  # noqa: F401
from tests.service.driver import NOON

LENGTHS_S = (1e-6, 0.5, 61, 300, 1800, 7 * 3600, 86_400)


def old_readings():
    draw, rows = random.Random(0), {}
    for _ in range(600):
        length = timedelta(seconds=draw.choice(LENGTHS_S))
        start = NOON + draw.randrange(-60, 60) * length + draw.choice([0, 0, 7]) * length / 13
        rows[start, draw.choice(["ash", "elm"]), start + length] = {
            "site_kw": draw.uniform(-9, 9),
            "site_kvar": draw.choice([None, draw.random()]),
            "voltage_v": draw.choice([None, 0.0, 241.5]),
            "reported_by": draw.choice(["operator", "device"]),
            "received_at": NOON - timedelta(microseconds=draw.randrange(10**9)),
        }
    keys = ("start", "customer", "end")
    return [dict(zip(keys, key, strict=True)) | rows[key] for key in sorted(rows)]


def insert(connection, name, rows):
    """Columns that the rows don't give get any value of their type."""
    table = sa.Table(name, sa.MetaData(), autoload_with=connection)
    stand_ins = {str: "x", int: 1, float: 0.0, bool: False, type(NOON): NOON}
    rest = {
        column.name: stand_ins.get(column.type.python_type, {})
        for column in table.columns
        if not column.nullable
    }
    connection.execute(table.insert(), [rest | row for row in rows])


def test_every_reading_is_listed_as_before_and_can_be_replaced(new_database_url):  # noqa: F811
    old = old_readings()
    with closing(Database(Settings.model_construct(database_url=new_database_url()))) as database:
        with database.changing_schema() as connection:
            config = schema._config()
            config.attributes["connection"] = connection
            command.upgrade(config, "0002")
            insert(connection, "feeders", [{"id": "x"}])
            insert(connection, "customers", [{"id": n, "position": 0} for n in ("ash", "elm")])
            insert(connection, "measurements", [r | {"customer_id": r["customer"]} for r in old])
        schema.migrate(database)
        with database.writing() as session:
            feeder, listed, cursor = session.get_one(Feeder, "x"), [], None
            while cursor or not listed:
                wanted = Span(EARLIEST + timedelta(days=9), LATEST), PageRequest(70, cursor), None
                page = list_readings(session, LOCAL_OPERATOR, feeder, *wanted)
                listed, cursor = listed + page.items, page.next
            assert [each.model_dump(include=old[0].keys()) for each in listed] == old
            new = [
                Reading(customer=r["customer"], start=r["start"], end=r["end"], site_kw=10)
                for r in old
            ]
            assert store_readings(session, LOCAL_OPERATOR, feeder, new, [], NOON).replaced == len(
                old
            )
