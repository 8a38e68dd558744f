"""Keeping automatic feeders designed to their horizons."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.designing.runs import start_automatic_run
from app.operations.inputs.changes import note_inputs_taken
from app.operations.publications import may_be_replaced, overlapping
from app.schemas.runs import RunStatus
from app.store.tables import Design, Feeder, Publication, Run, StaleInterval

# A burst of changes is designed once it has been quiet for a moment, but never waits for long.
SETTLING_TIME = timedelta(seconds=2)
LONGEST_WAIT = timedelta(seconds=20)


def feeders_to_roll(session: Session, now: datetime) -> Sequence[str]:
    """Those with a stale interval inside the horizon, the nearest such interval first."""
    settled = Feeder.changed_at <= now - SETTLING_TIME
    due: list[tuple[datetime, str]] = []
    # A horizon at a time, so that forecasts from beyond it, which may be millions, are not read.
    for hours in session.scalars(select(Feeder.horizon_hours).distinct()).all():
        found = session.execute(
            select(func.min(StaleInterval.start), Feeder.id)
            .join_from(Feeder, StaleInterval)
            .where(Feeder.automatic, Feeder.horizon_hours == hours)
            .where(StaleInterval.start < now + timedelta(hours=hours))
            .where(settled | (StaleInterval.since <= now - LONGEST_WAIT))
            .group_by(Feeder.id)
        )
        due += [(start, feeder_id) for start, feeder_id in found]
    return [feeder_id for _, feeder_id in sorted(due)]


def roll_feeder(session: Session, feeder_id: str, now: datetime) -> Run | None:
    """Queue its stale intervals that can still be published. Safe beside another scheduler."""
    # One that is locked, by a long upload perhaps, is left for the next round.
    lock = {"key_share": True, "skip_locked": True}
    feeder = session.get(Feeder, feeder_id, with_for_update=lock)
    if feeder is None or not feeder.automatic:
        return None
    ahead = Span(now, now + feeder.horizon)
    stale = session.scalars(
        select(StaleInterval.start)
        .where(StaleInterval.feeder_id == feeder_id, StaleInterval.start < ahead.end)
        .order_by(StaleInterval.start)
    ).all()
    note_inputs_taken(session, feeder, stale)
    published = select(Publication).where(overlapping(feeder_id, ahead, withdrawn_too=True))
    final = {each.start for each in session.scalars(published) if not may_be_replaced(each, now)}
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
