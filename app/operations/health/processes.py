"""Which processes are alive, and whether their hosts' clocks are right."""

from datetime import datetime, timedelta

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from app.schemas.status import Alert, Process, ProcessKind
from app.store.tables import Heartbeat

HEARTBEAT_PERIOD = timedelta(seconds=5)
_SILENT_AFTER = 4 * HEARTBEAT_PERIOD
_LARGEST_CLOCK_OFFSET_S = 1.0


def record_heartbeat(
    session: Session,
    process_id: str,
    kind: ProcessKind,
    concurrency: int,
    now: datetime,
    clock_offset_s: float | None = None,
) -> None:
    session.merge(
        Heartbeat(
            id=process_id,
            kind=kind,
            concurrency=concurrency,
            seen_at=now,
            clock_offset_s=clock_offset_s,
        )
    )


def sign_off(session: Session, process_id: str) -> None:
    session.execute(delete(Heartbeat).where(Heartbeat.id == process_id))


def forget_dead_processes(session: Session, now: datetime) -> None:
    session.execute(delete(Heartbeat).where(Heartbeat.seen_at < now - timedelta(days=1)))


def live_processes(session: Session, kind: ProcessKind, now: datetime) -> list[Process]:
    query = select(Heartbeat).where(Heartbeat.kind == kind, Heartbeat.seen_at > now - _SILENT_AFTER)
    return [Process.model_validate(row) for row in session.scalars(query.order_by(Heartbeat.id))]


def clock_offsets_s(session: Session, now: datetime) -> dict[str, float]:
    """How far the clock of each host with a live process is ahead of the database's."""
    reports = session.execute(
        select(Heartbeat.id, Heartbeat.clock_offset_s)
        .where(Heartbeat.seen_at > now - _SILENT_AFTER)
        .order_by(Heartbeat.seen_at)
    )
    return {name.rsplit(":", 2)[0]: offset_s for name, offset_s in reports if offset_s is not None}


def clock_alerts(session: Session, now: datetime) -> list[Alert]:
    return [
        Alert(
            code="clock_offset",
            severity="warning",
            message=f"the clock of {host} is {abs(offset_s):.1f} s "
            f"{'ahead of' if offset_s > 0 else 'behind'} the database's. "
            "Leeway goes by the database's, so check that one first",
        )
        for host, offset_s in sorted(clock_offsets_s(session, now).items())
        if abs(offset_s) > _LARGEST_CLOCK_OFFSET_S
    ]
