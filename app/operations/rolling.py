"""Keeping automatic feeders designed to their horizons."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.changes import note_inputs_taken
from app.operations.publishing import is_closed, overlapping
from app.operations.runs import start_automatic_run
from app.schemas.runs import RunStatus
from app.store.tables import Design, Feeder, Publication, Run, StaleInterval

# A burst of changes is designed once it has been quiet for a moment, but never waits for long.
SETTLING_TIME = timedelta(seconds=2)
LONGEST_WAIT = timedelta(seconds=20)


def feeders_to_roll(session: Session, now: datetime) -> Sequence[str]:
    """Those with a stale interval inside the horizon, the nearest such interval first."""
    nearest = func.min(StaleInterval.start)
    settled = Feeder.changed_at <= now - SETTLING_TIME
    candidates = session.execute(
        select(Feeder.id, Feeder.horizon_hours, nearest)
        .join(StaleInterval)
        .where(Feeder.automatic, settled | (StaleInterval.since <= now - LONGEST_WAIT))
        .group_by(Feeder.id)
        .order_by(nearest)
    )
    return [name for name, hours, start in candidates if start < now + timedelta(hours=hours)]


def roll_feeder(session: Session, feeder_id: str, now: datetime) -> Run | None:
    """Queue its stale intervals that can still be published. Safe beside another scheduler."""
    feeder = session.get(Feeder, feeder_id, with_for_update={"key_share": True})
    if feeder is None or not feeder.automatic:
        return None
    ahead = Span(now, now + feeder.horizon)
    stale = session.scalars(
        select(StaleInterval.start)
        .where(StaleInterval.feeder_id == feeder_id, StaleInterval.start < ahead.end)
        .order_by(StaleInterval.start)
    ).all()
    note_inputs_taken(session, feeder, stale)
    published = session.scalars(select(Publication).where(overlapping(feeder_id, ahead)))
    final = {each.start for each in published if is_closed(each, now)}
    yet_to_take_inputs = session.scalars(
        select(Design.start).where(
            Design.feeder_id == feeder_id,
            Design.start.in_(stale),
            Design.status == RunStatus.QUEUED,
            Design.revision.is_(None),
        )
    )
    covered = final.union(yet_to_take_inputs)
    intervals = [
        Span(start, start + feeder.interval)
        for start in stale
        if start not in covered and start + feeder.interval > now
    ]
    return start_automatic_run(session, feeder, intervals, now) if intervals else None


def forget_ended_intervals(session: Session, now: datetime) -> None:
    session.execute(delete(StaleInterval).where(StaleInterval.start < now - LONGEST_INTERVAL))
