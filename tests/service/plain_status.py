"""What `/status` must say, worked out afresh with no stored summary."""

from sqlalchemy import select

from app.operations.health.fleet import fleet_health
from app.store.tables import Feeder


def plain_health(service):
    with service.database.reading() as session:
        found = fleet_health(session, session.scalars(select(Feeder.id)).all(), service.clock())
    feeders = [health.model_dump(mode="json") for health, _ in found]
    order = ("critical", "warning", "ok")
    return sorted(
        feeders, key=lambda f: (order.index(f["severity"]), f["covered_until"] or "", f["id"])
    )
