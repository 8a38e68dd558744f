"""When a feeder is refreshed: as readings arrive, as time passes, and after a new model."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from sqlalchemy import delete, exists, select, union
from sqlalchemy.orm import Session

from app.intervals import LATEST
from app.operations.inputs.meter_history import LAST_RECEIVED_AT
from app.operations.inputs.refreshes import learning_of, queue_refresh
from app.store.forecasting import Learning
from app.store.health import Subject, Watch, WatchedChange
from app.store.readings import MeterUpload
from app.store.tables import Feeder, Job

# Forecasts reach further than the horizon by this much, so that a late refresh leaves no gap.
BEYOND_HORIZON = timedelta(hours=6)
LONGEST_GAP = timedelta(hours=3)
QUIET = timedelta(minutes=5)  # live readings never stop, and each refresh reads weeks of them

# A filter on `Feeder`: it has readings to learn from, or has had.
MAY_HAVE_NEWS = LAST_RECEIVED_AT.is_not(None) | exists().where(Learning.feeder_id == Feeder.id)
# Only these are looked at, so a feeder with nothing new costs nothing.
_WITH_NEWS = union(
    select(Watch.feeder_id).where(Watch.subject == Subject.LEARNING.value),
    select(WatchedChange.feeder_id).where(
        WatchedChange.subjects.bitwise_and(Subject.LEARNING.value) != 0
    ),
)


def feeders_to_refresh(session: Session, now: datetime) -> list[str]:
    is_queued = exists().where(Job.feeder_id == Feeder.id, Job.is_refresh)
    # A first design past its gate is final, so it must not come from half of a meter file.
    is_half_read = Learning.history_digest.is_(None) & exists().where(
        MeterUpload.status == "running",
        MeterUpload.feeder_id.is_(None) | (MeterUpload.feeder_id == Feeder.id),
    )
    rows = session.execute(
        select(Feeder.id, Feeder.network_id, LAST_RECEIVED_AT, Learning.due_at, Learning.seen)
        .outerjoin(Learning)
        .where(
            Feeder.network_id.is_not(None), ~is_queued, ~(Feeder.forecasts_itself & is_half_read)
        )
        .where(Learning.due_at.is_(None) | (Learning.due_at <= now) | (Learning.quiet_until <= now))
        .where((Learning.due_at <= now) | Feeder.id.in_(_WITH_NEWS))
    )
    return [
        feeder_id
        for feeder_id, network_id, received_at, due_at, seen in rows
        if (due_at and due_at <= now)
        or ((seen or received_at) and seen != _seen(network_id, received_at))
    ]


def start_refresh(session: Session, feeder_id: str, now: datetime) -> None:
    """Safe beside another scheduler. A feeder that is locked is left for the next round."""
    lock = {"key_share": True, "skip_locked": True}
    if feeder := session.get(Feeder, feeder_id, with_for_update=lock):
        queue_refresh(session, feeder, now, is_routine=True)


def begin_refresh(session: Session, feeder: Feeder, now: datetime) -> None:
    """Before anything is read, so that whatever comes meanwhile calls for another."""
    learning = learning_of(session, feeder, now)
    session.execute(delete(Watch).filter_by(feeder_id=feeder.id, subject=Subject.LEARNING.value))
    received_at = session.scalar(
        select(LAST_RECEIVED_AT).select_from(Feeder).where(Feeder.id == feeder.id)
    )
    learning.seen = _seen(feeder.network_id, received_at)
    learning.quiet_until, learning.due_at = now + QUIET, LATEST
    if feeder.needs_history:
        zone = ZoneInfo(feeder.timezone)
        tomorrow = datetime.combine(now.astimezone(zone).date() + timedelta(days=1), time(), zone)
        learning.due_at = min(now + LONGEST_GAP, tomorrow + QUIET)


def _seen(network_id: int | None, received_at: datetime | None) -> str:
    return f"{network_id} {received_at}"
