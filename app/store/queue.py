"""The work queue. It lives in the database, so that losing Redis loses no work."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    and_,
    delete,
    func,
    insert,
    literal,
    or_,
    select,
    update,
)
from sqlalchemy.orm import Session

from app.store.columns import MinutesAfter, UtcDateTime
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
    is_pressing: bool = False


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


def add_leading_jobs(
    connection: Connection, designs: ColumnElement[bool], gate_closure_minutes: int, now: datetime
) -> None:
    """Queue new runs that will be published, whose designs' ids are in the order of their starts.

    Only the first design of each gets its job now, which stands for the others until it is begun.
    Its gate is the nearest, so it would be taken first in any case. The feeders must be locked.
    """
    gate = MinutesAfter(func.min(Design.start), -gate_closure_minutes)
    jobs = select(Design.feeder_id, Design.run_id, func.min(Design.id), gate, func.count() - 1)
    jobs = jobs.where(designs).group_by(Design.feeder_id, Design.run_id)
    _add_jobs(connection, jobs.order_by(func.min(Design.id)), now)


def add_followers(session: Session, feeder: Feeder, job: Job) -> None:
    """Give the designs that a job stands for their own. The feeder must be locked."""
    if job.followers:
        gate = MinutesAfter(Design.start, -feeder.gate_closure_minutes)
        jobs = select(Design.feeder_id, Design.run_id, Design.id, gate, literal(0))
        jobs = jobs.where(Design.run_id == job.run_id, Design.id != job.design_id)
        _add_jobs(session.connection(), jobs.order_by(Design.id), job.queued_at)
        job.followers = 0


def _add_jobs(connection: Connection, jobs: Select[*tuple[Any, ...]], now: datetime) -> None:
    columns = ["feeder_id", "run_id", "design_id", "deadline", "followers", "queued_at", "due_at"]
    times = (literal(now, UtcDateTime()) for _ in range(2))
    connection.execute(insert(Job).from_select(columns, jobs.add_columns(*times)))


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
    return _count(session, select(Job.id).where(is_waiting(now)).limit(at_most))


def has_urgent_job(session: Session, now: datetime) -> bool:
    """Whether one waits that is pressing, however short the queue."""
    earliest = select(Job.id).where(Job.deadline <= now + _TIME_IN_HAND).order_by(Job.deadline)
    return session.scalar(earliest.where(is_waiting(now)).limit(1)) is not None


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
    if is_pressing := _is_pressing(session, by_deadline, now, time_per_job):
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
    return _lease(job, is_pressing)


def lease_next_in_run(session: Session, first: Job, most: int, now: datetime) -> list[Lease]:
    """Lease the jobs that follow one, for as long as it is. Second attempts are made alone."""
    following = (
        select(Job.id)
        .where(Job.run_id == first.run_id, Job.attempts == 0, is_waiting(now))
        .order_by(Job.deadline, Job.due_at, Job.id)
        .limit(most)
        .with_for_update(skip_locked=True)
    )
    if not (ids := session.scalars(following).all()):
        return []
    leasing = update(Job).where(Job.id.in_(ids)).values(attempts=1, leased_until=first.leased_until)
    return [_lease(job) for job in session.scalars(leasing.returning(Job))]


def renew(session: Session, leases: Collection[Lease], until: datetime | None) -> bool:
    """Extend the leases, or with None end the attempts. False if all were already lost."""
    renewal = update(Job).where(_are_held(leases)).values(leased_until=until)
    return session.connection().execute(renewal).rowcount > 0


def hand_back(session: Session, leases: Collection[Lease]) -> None:
    """Return jobs whose attempts are not to count, as nothing was wrong with the jobs."""
    undone = update(Job).values(leased_until=None, attempts=Job.attempts - 1)
    session.connection().execute(undone.where(_are_held(leases)))


def remove(session: Session, leases: Collection[Lease]) -> None:
    if leases:
        session.execute(delete(Job).where(_are_held(leases)))


def locked_feeders(session: Session, among: Collection[str]) -> set[str]:
    """Found without waiting. The others stay locked until the transaction ends."""
    named = select(Feeder.id).where(Feeder.id.in_(among))
    free = named.with_for_update(key_share=True, skip_locked=True)
    return set(session.scalars(named)) - set(session.scalars(free))


def held_jobs(session: Session, leases: Collection[Lease]) -> dict[Lease, Job]:
    """Those whose leases still stand, locked against other claims."""
    held = select(Job).where(_are_held(leases)).order_by(Job.id).with_for_update()
    jobs = {job.id: job for job in session.scalars(held)}
    return {lease: jobs[lease.job_id] for lease in leases if lease.job_id in jobs}


def _lease(job: Job, is_pressing: bool = False) -> Lease:
    what = job.feeder_id, job.upload_id, job.design_id, job.run_id
    return Lease(job.id, job.attempts, *what, job.deadline, job.is_refresh, is_pressing)


def _are_held(leases: Collection[Lease]) -> ColumnElement[bool]:
    """They are of one batch, and so of one attempt."""
    (attempt,) = {lease.attempt for lease in leases}
    return Job.id.in_([lease.job_id for lease in leases]) & (Job.attempts == attempt)


def _is_pressing(
    session: Session, by_deadline: Select[Job], now: datetime, time_per_job: timedelta
) -> bool:
    """Whether the workers need all the time that is left for the jobs of the earliest deadline."""
    earliest = session.scalar(by_deadline.with_only_columns(Job.deadline))
    if earliest is None:
        return False
    if (spare := earliest - now - _TIME_IN_HAND) <= timedelta(0):
        return True
    # The jobs of a worker's batch have one run and one end of their lease.
    batches = select(func.coalesce(Job.run_id, Job.feeder_id), Job.leased_until).distinct()
    other_workers = _count(session, batches.where(is_running(now)))
    enough: int = math.ceil(spare * (other_workers + 1) / time_per_job)
    return (
        _count(session, select(Job.deadline).where(Job.deadline == earliest).limit(enough))
        == enough
    )


def _count(session: Session, rows: Select[*tuple[Any, ...]]) -> int:
    return session.execute(select(func.count()).select_from(rows.subquery())).scalar_one()
