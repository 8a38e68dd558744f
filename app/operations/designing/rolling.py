"""Keeping automatic feeders designed to their horizons."""

import uuid
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import JSON, Connection, Select, delete, func, insert, literal, select, tuple_
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL
from app.operations.publications import is_beyond_replacing
from app.schemas.runs import RunStatus
from app.store.columns import MinutesAfter
from app.store.queue import add_leading_jobs
from app.store.tables import Design, Feeder, Job, Json, Publication, Run, StaleInterval

# A burst of changes is designed once it has been quiet for a moment, but never waits for long.
SETTLING_TIME = timedelta(seconds=2)
LONGEST_WAIT = timedelta(seconds=20)


class _Schedule(NamedTuple):
    interval_minutes: int
    horizon_hours: int
    gate_closure_minutes: int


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


def roll_feeders(session: Session, feeder_ids: Collection[str], now: datetime) -> dict[str, str]:
    """Queue their stale intervals that can still be published. Returns each new run's id by feeder.

    It is safe beside another scheduler. Cases are taken as the designs start, so that changes
    meanwhile cost no more work.
    """
    schedule = Feeder.interval_minutes, Feeder.horizon_hours, Feeder.gate_closure_minutes
    by_schedule = defaultdict(list)
    for feeder_id, *figures in session.execute(
        select(Feeder.id, *schedule)
        .where(Feeder.id.in_(feeder_ids), Feeder.automatic)
        # One that is locked, by a long upload perhaps, is left for the next round.
        .with_for_update(key_share=True, skip_locked=True)
    ):
        by_schedule[_Schedule(*figures)].append(feeder_id)
    run_ids: dict[str, str] = {}
    for each, alike in by_schedule.items():
        run_ids |= _roll(session.connection(), alike, each, now)
    return run_ids


def _roll(
    connection: Connection, feeder_ids: list[str], schedule: _Schedule, now: datetime
) -> dict[str, str]:
    """No interval passes through Python, as a refresh of a fleet makes half a million stale."""
    interval = timedelta(minutes=schedule.interval_minutes)
    stale, horizon = StaleInterval, timedelta(hours=schedule.horizon_hours)
    ahead = stale.feeder_id.in_(feeder_ids), stale.start < now + horizon
    needless = [_final(feeder_ids, now)]
    queued = select(Job.run_id).distinct().where(Job.feeder_id.in_(feeder_ids))
    if queued_runs := [*filter(None, connection.scalars(queued))]:
        needless.append(_yet_to_take_inputs(queued_runs))
    for each in needless:
        connection.execute(delete(stale).where(tuple_(stale.feeder_id, stale.start).in_(each)))
    wanted = *ahead, stale.start > now - interval
    spans = select(stale.feeder_id, func.min(stale.start), func.max(stale.start)).where(*wanted)
    runs: list[Json] = [
        {"id": str(uuid.uuid4()), "feeder_id": feeder_id, "start": first, "end": last + interval}
        for feeder_id, first, last in connection.execute(spans.group_by(stale.feeder_id))
    ]
    run_ids = {run["feeder_id"]: run["id"] for run in runs}
    if runs:
        same = {"publish": True, "automatic": True, "policy_changes": {}, "created_at": now}
        # With `returning`, SQLAlchemy sends them all in one statement.
        connection.execute(insert(Run).returning(Run.id), [run | same for run in runs])
        before = connection.scalar(select(func.max(Design.id))) or 0
        designs = (
            select(Run.id, stale.feeder_id, stale.start)
            .add_columns(MinutesAfter(stale.start, schedule.interval_minutes))
            .add_columns(literal(RunStatus.QUEUED.value), literal([], JSON))
            .where(*wanted, Run.feeder_id == stale.feeder_id, Run.id.in_(run_ids.values()))
            .order_by(Run.number, stale.start)
        )
        columns = ["run_id", "feeder_id", "start", "end", "status", "warnings"]
        connection.execute(insert(Design).from_select(columns, designs))
        are_new = (Design.id > before) & Design.run_id.in_(run_ids.values())
        add_leading_jobs(connection, are_new, schedule.gate_closure_minutes, now)
    connection.execute(delete(stale).where(*ahead))
    return run_ids


def _final(feeder_ids: list[str], now: datetime) -> Select[str, datetime]:
    return select(Publication.feeder_id, Publication.start).where(
        Publication.feeder_id.in_(feeder_ids),
        Publication.start > now - LONGEST_INTERVAL,
        is_beyond_replacing(now),
    )


def _yet_to_take_inputs(run_ids: list[str]) -> Select[str, datetime]:
    # An expression, or Postgres would take queued designs to be few and go through them all.
    is_queued = func.lower(Design.status) == RunStatus.QUEUED.value
    theirs = Design.run_id.in_(run_ids), Design.revision.is_(None)
    return select(Design.feeder_id, Design.start).where(*theirs, is_queued)


def forget_ended_intervals(session: Session, now: datetime) -> None:
    session.execute(delete(StaleInterval).where(StaleInterval.start < now - LONGEST_INTERVAL))
