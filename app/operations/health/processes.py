"""Which workers and schedulers are alive."""

from datetime import datetime, timedelta

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from app.schemas.status import Process, ProcessKind
from app.store.tables import Heartbeat

HEARTBEAT_PERIOD = timedelta(seconds=5)
_SILENT_AFTER = 4 * HEARTBEAT_PERIOD


def record_heartbeat(
    session: Session, process_id: str, kind: ProcessKind, concurrency: int, now: datetime
) -> None:
    session.merge(Heartbeat(id=process_id, kind=kind, concurrency=concurrency, seen_at=now))


def sign_off(session: Session, process_id: str) -> None:
    session.execute(delete(Heartbeat).where(Heartbeat.id == process_id))


def forget_dead_processes(session: Session, now: datetime) -> None:
    session.execute(delete(Heartbeat).where(Heartbeat.seen_at < now - timedelta(days=1)))


def live_processes(session: Session, kind: ProcessKind, now: datetime) -> list[Process]:
    query = select(Heartbeat).where(Heartbeat.kind == kind, Heartbeat.seen_at > now - _SILENT_AFTER)
    return [Process.model_validate(row) for row in session.scalars(query.order_by(Heartbeat.id))]
