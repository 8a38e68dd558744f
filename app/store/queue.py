"""The work queue. It lives in the database, so that losing Redis loses no work."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, func, or_, select, update
from sqlalchemy.orm import Session

from app.store.tables import Job


@dataclass(frozen=True)
class Lease:
    """The right to finish a job. It lasts until another attempt starts or the job is removed."""

    job_id: int
    attempt: int
    feeder_id: str
    upload_id: int | None
    design_id: int | None


def is_waiting(now: datetime) -> ColumnElement[bool]:
    return or_(Job.leased_until.is_(None), Job.leased_until <= now)


def count_waiting(session: Session, now: datetime, at_most: int) -> int:
    some = select(Job.id).where(is_waiting(now)).limit(at_most).subquery()
    return session.execute(select(func.count()).select_from(some)).scalar_one()


def claim(session: Session, now: datetime, duration: timedelta) -> Lease | None:
    """Lease the most urgent job that nobody holds, or whose holder has gone silent."""
    job = session.scalar(
        select(Job)
        .where(is_waiting(now))
        .order_by(Job.due_at, Job.id)
        .limit(1)
        .with_for_update(skip_locked=True)
    )
    if job is None:
        return None
    job.attempts += 1
    job.leased_until = now + duration
    return Lease(job.id, job.attempts, job.feeder_id, job.upload_id, job.design_id)


def renew(session: Session, lease: Lease, until: datetime | None) -> bool:
    """Extend the lease, or with None hand the job back. False if the lease was already lost."""
    renewal = update(Job).where(_is_held(lease)).values(leased_until=until).returning(Job.id)
    return session.scalar(renewal) is not None


def held_job(session: Session, lease: Lease) -> Job | None:
    """The job, locked against other claims, if the lease still stands."""
    return session.scalar(select(Job).where(_is_held(lease)).with_for_update())


def _is_held(lease: Lease) -> ColumnElement[bool]:
    return (Job.id == lease.job_id) & (Job.attempts == lease.attempt)
