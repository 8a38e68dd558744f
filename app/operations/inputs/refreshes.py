"""Asking for a feeder's forecasts and estimates to be refreshed. `forecasting` does the work."""

from collections.abc import Collection
from datetime import datetime, timedelta

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from app.store.forecasting import Learning
from app.store.queue import add_job
from app.store.tables import Feeder, Job

_ROUTINE_DELAY = timedelta(minutes=30)  # designs whose gates are nearer than this go first


def learning_of(session: Session, feeder: Feeder, now: datetime) -> Learning:
    """A feeder's first is due at once. The feeder must be locked."""
    if (learning := session.get(Learning, feeder.id)) is None:
        learning = Learning(feeder_id=feeder.id, due_at=now, quiet_until=now)
        session.add(learning)
    return learning


def note_upload(session: Session, feeder_ids: Collection[str], now: datetime) -> None:
    """A long upload is stored in parts, so only its end shows that all is there."""
    theirs = Learning.feeder_id.in_(feeder_ids), Learning.due_at > now
    session.execute(update(Learning).where(*theirs).values(due_at=now))


def queue_refresh(
    session: Session, feeder: Feeder, now: datetime, *, is_routine: bool = False
) -> None:
    """Ahead of the feeder's designs, unless it is routine. The feeder must be locked.

    One that is under way is left to finish, and the scheduler then finds the next one due.
    """
    if feeder.network_id is None:
        return
    learning_of(session, feeder, now).due_at = now
    deadline = now + _ROUTINE_DELAY if is_routine else feeder.gate_of(now - feeder.interval)
    job = session.scalar(select(Job).where(Job.feeder_id == feeder.id, Job.is_refresh))
    if job is None:
        add_job(session, Job(feeder_id=feeder.id, is_refresh=True), now, deadline=deadline)
    else:
        job.deadline = min(job.deadline or deadline, deadline)
