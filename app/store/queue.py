"""The work queue. It lives in the database, so that losing Redis loses no work."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Select, and_, func, or_, select, update
from sqlalchemy.orm import Session

from app.store.tables import Design, Feeder, Job

# How long a worker's turn lasts, and the least that is allowed for a job when looking ahead.
TURN = timedelta(seconds=10)
# Work is meant to be done this long before its deadline, in case a slow job gets in its way.
_TIME_IN_HAND = timedelta(minutes=10)
# Each later interval of a run is due this much later, so that what-ifs take turns with each other.
_SPACING = timedelta(seconds=5)


@dataclass(frozen=True)
class Lease:
    """The right to finish a job. It lasts until another attempt starts or the job is removed."""

    job_id: int
    attempt: int
    feeder_id: str
    upload_id: int | None
    design_id: int | None
    run_id: str | None
    deadline: datetime | None
    is_refresh: bool = False


def add_job(
    session: Session,
    job: Job,
    now: datetime,
    *,
    deadline: datetime | None,
    not_before: datetime | None = None,
    place_in_run: int = 0,
) -> None:
    """Queue a job, which names its feeder and what to work on. The feeder must be locked.

    A design that will be published has its gate as its deadline. A what-if has none.
    """
    job.queued_at, job.deadline, job.not_before = now, deadline, not_before
    job.due_at = (not_before or now) + place_in_run * _SPACING
    session.add(job)


def move_deadlines(session: Session, feeder: Feeder) -> None:
    """Follow a change of gate closure. The feeder must be locked."""
    for job, start in session.execute(
        select(Job, Design.start)
        .join(Design, Design.id == Job.design_id)
        .where(Job.feeder_id == feeder.id, Job.deadline.is_not(None))
    ):
        job.deadline = feeder.gate_of(start)


def is_running(now: datetime) -> ColumnElement[bool]:
    return Job.leased_until > now


def is_waiting(now: datetime) -> ColumnElement[bool]:
    """It may be taken now."""
    return and_(
        or_(Job.leased_until.is_(None), Job.leased_until <= now),
        or_(Job.not_before.is_(None), Job.not_before <= now),
    )


def count_waiting(session: Session, now: datetime, at_most: int) -> int:
    some = select(Job.id).where(is_waiting(now)).limit(at_most).subquery()
    return session.execute(select(func.count()).select_from(some)).scalar_one()


def claim(
    session: Session,
    now: datetime,
    duration: timedelta,
    continuing_run: str | None = None,
    *,
    what_ifs_turn: bool = True,
    time_per_job: timedelta = TURN,
    avoiding: Collection[str] = (),
    imports_of: str | None = None,
) -> Lease | None:
    """Lease a job that nobody holds, or whose holder has gone silent, on no feeder in `avoiding`.

    The earliest deadline comes first if it is pressing. Otherwise a worker goes on with its run,
    because a solver designs an interval much sooner just after the one before it. Failing that it
    takes a what-if or the earliest deadline, on a feeder that no other worker is on if possible.
    `imports_of` names a feeder, and leaves every job but its imports to others.
    """
    waiting = (
        select(Job)
        .where(is_waiting(now), Job.feeder_id.not_in(avoiding))
        .order_by(Job.deadline, Job.due_at, Job.id)
        .limit(1)
    )
    if imports_of is not None:
        waiting = waiting.where(Job.feeder_id == imports_of, Job.upload_id.is_not(None))
    by_deadline = waiting.where(Job.deadline.is_not(None))
    what_ifs = waiting.where(Job.deadline.is_(None))
    choices: list[Select[Job]] = []
    if _is_pressing(session, by_deadline, now, time_per_job):
        choices.append(by_deadline)
    if continuing_run:
        choices.append(waiting.where(Job.run_id == continuing_run))
    busy = select(Job.feeder_id).where(is_running(now)).correlate(None)
    for kind in (what_ifs, by_deadline) if what_ifs_turn else (by_deadline, what_ifs):
        choices += [kind.where(Job.feeder_id.not_in(busy)), kind]
    found = (session.scalar(choice.with_for_update(skip_locked=True)) for choice in choices)
    if (job := next(filter(None, found), None)) is None:
        return None
    job.attempts += 1
    job.leased_until = now + duration
    return Lease(
        job.id,
        job.attempts,
        job.feeder_id,
        job.upload_id,
        job.design_id,
        job.run_id,
        job.deadline,
        is_refresh=job.is_refresh,
    )


def renew(session: Session, lease: Lease, until: datetime | None) -> bool:
    """Extend the lease, or with None end the attempt. False if the lease was already lost."""
    renewal = update(Job).where(_is_held(lease)).values(leased_until=until).returning(Job.id)
    return session.scalar(renewal) is not None


def hand_back(session: Session, lease: Lease) -> None:
    """Return a job whose attempt is not to count, as nothing was wrong with the job itself."""
    undone = update(Job).where(_is_held(lease)).values(leased_until=None, attempts=Job.attempts - 1)
    session.execute(undone)


def locked_feeders(session: Session, among: Collection[str]) -> set[str]:
    """Found without waiting. The others stay locked until the transaction ends."""
    named = select(Feeder.id).where(Feeder.id.in_(among))
    free = named.with_for_update(key_share=True, skip_locked=True)
    return set(session.scalars(named)) - set(session.scalars(free))


def held_job(session: Session, lease: Lease) -> Job | None:
    """The job, locked against other claims, if the lease still stands."""
    return session.scalar(select(Job).where(_is_held(lease)).with_for_update())


def _is_held(lease: Lease) -> ColumnElement[bool]:
    return (Job.id == lease.job_id) & (Job.attempts == lease.attempt)


def _is_pressing(
    session: Session, by_deadline: Select[Job], now: datetime, time_per_job: timedelta
) -> bool:
    """Whether the workers need all the time that is left for the jobs of the earliest deadline."""
    earliest = session.scalar(by_deadline.with_only_columns(Job.deadline))
    if earliest is None:
        return False
    count = select(func.count()).select_from(Job)
    jobs, other_workers = session.execute(
        select(
            count.where(Job.deadline == earliest).scalar_subquery(),
            count.where(is_running(now)).scalar_subquery(),
        )
    ).one()
    needed: timedelta = time_per_job * jobs / (other_workers + 1)
    return bool(earliest - now <= _TIME_IN_HAND + needed)
