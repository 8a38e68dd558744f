"""The work queue. It lives in the database, so that losing Redis loses no work."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, func, or_, select, update
from sqlalchemy.orm import Session

from app.store.tables import Job

# How much later a job may be due, and still be taken ahead of one on a busy feeder.
_OVERTAKING = timedelta(minutes=5)


@dataclass(frozen=True)
class Lease:
    """The right to finish a job. It lasts until another attempt starts or the job is removed."""

    job_id: int
    attempt: int
    feeder_id: str
    upload_id: int | None
    design_id: int | None
    run_id: str | None


def is_waiting(now: datetime) -> ColumnElement[bool]:
    return or_(Job.leased_until.is_(None), Job.leased_until <= now)


def count_waiting(session: Session, now: datetime, at_most: int) -> int:
    some = select(Job.id).where(is_waiting(now)).limit(at_most).subquery()
    return session.execute(select(func.count()).select_from(some)).scalar_one()


def claim(
    session: Session, now: datetime, duration: timedelta, continuing_run: str | None = None
) -> Lease | None:
    """Lease a job that nobody holds, or whose holder has gone silent.

    What can't wait comes first. Otherwise a worker goes on with its run, or turns to a feeder that
    no other is on: a solver designs an interval much sooner just after the one before it.
    """
    waiting = (
        select(Job)
        .where(is_waiting(now))
        .order_by(Job.can_wait, Job.due_at, Job.id)
        .limit(1)
        .with_for_update(skip_locked=True)
    )
    job = session.scalar(waiting.where(~Job.can_wait))
    if job is None and continuing_run:
        job = session.scalar(waiting.where(Job.run_id == continuing_run))
    if job is None and (job := session.scalar(waiting)):
        busy = select(Job.feeder_id).where(Job.leased_until > now).correlate(None)
        elsewhere = waiting.where(
            Job.can_wait, Job.due_at < job.due_at + _OVERTAKING, Job.feeder_id.not_in(busy)
        )
        job = session.scalar(elsewhere) or job
    if job is None:
        return None
    job.attempts += 1
    job.leased_until = now + duration
    return Lease(job.id, job.attempts, job.feeder_id, job.upload_id, job.design_id, job.run_id)


def renew(session: Session, lease: Lease, until: datetime | None) -> bool:
    """Extend the lease, or with None hand the job back. False if the lease was already lost."""
    renewal = update(Job).where(_is_held(lease)).values(leased_until=until).returning(Job.id)
    return session.scalar(renewal) is not None


def held_job(session: Session, lease: Lease) -> Job | None:
    """The job, locked against other claims, if the lease still stands."""
    return session.scalar(select(Job).where(_is_held(lease)).with_for_update())


def _is_held(lease: Lease) -> ColumnElement[bool]:
    return (Job.id == lease.job_id) & (Job.attempts == lease.attempt)
