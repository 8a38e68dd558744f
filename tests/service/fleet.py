"""More feeders like `lane`, and locks on them."""

from contextlib import contextmanager

from sqlalchemy import insert, select, update

from app.intervals import rfc3339
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.store.tables import Customer, Declaration, Feeder, NetworkUpload
from tests.service.driver import HALF_HOUR, NOON, interval


def copy_lane(database, name):
    """Its network, register and declarations. An import of its own would start a process."""
    with database.writing() as session:

        def copy(table, owner, without=None):
            columns = [each for each in table.__table__.columns if each.name != without]
            rows = session.execute(select(*columns).where(owner == "lane")).mappings()
            session.execute(insert(table.__table__), [{**row, owner.name: name} for row in rows])

        copy(Feeder, Feeder.id)
        copy(NetworkUpload, NetworkUpload.feeder_id, without="id")
        copy(Customer, Customer.feeder_id, without="lfdi")
        copy(Declaration, Declaration.feeder_id)
        upload = session.scalar(select(NetworkUpload.id).filter_by(feeder_id=name))
        session.execute(update(Feeder).filter_by(id=name).values(network_id=upload))
    return f"/v1/feeders/{name}"


def span(start=NOON, intervals=1):
    return {"start": rfc3339(start), "end": rfc3339(start + intervals * HALF_HOUR)}


def forecast(dso, feeder, start=NOON, intervals=1):
    starts = [start + step * HALF_HOUR for step in range(intervals)]
    dso.post(f"{feeder}/forecasts", {"intervals": list(map(interval, starts))})


def forecast_and_run(dso, feeder, start=NOON, intervals=1, **options):
    forecast(dso, feeder, start, intervals)
    return dso.post(f"{feeder}/runs", span(start, intervals) | options, 202)


@contextmanager
def locked(database, feeder_id="lane"):
    """As by a write that has stalled."""
    with database.writing() as session:
        find_feeder(session, LOCAL_OPERATOR, feeder_id, lock=True)
        yield session


def set_and_lift_an_override(dso, feeder):
    """Each is sent twice under one `Idempotency-Key`, and is seen to take effect."""

    def source():
        return dso.get(f"{feeder}/customers/ash/envelope", at=NOON)["source"]

    body, once = span() | {"reason": "works", "export_kw": 0}, {"Idempotency-Key": f"set {feeder}"}
    first, again = (
        dso.ask("POST", f"{feeder}/overrides", 201, json=body, headers=once) for _ in range(2)
    )
    assert (again, source()) == (first, "override")
    for _ in range(2):
        once = {"Idempotency-Key": f"lift {feeder}"}
        dso.ask("DELETE", f"{feeder}/overrides/{first['id']}", 204, headers=once)
    assert source() != "override"
