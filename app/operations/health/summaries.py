"""Each feeder's health, stored so that a fleet's needn't be worked out for every request.

Workers renew a summary once it is outdated, by a change or by the clock. A request renews those
that they have not, so its answer is the same whether they are alive or dead.
"""

import random
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, get_args

from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    and_,
    delete,
    exists,
    func,
    select,
    true,
    union,
)
from sqlalchemy.orm import Session

from app.intervals import EARLIEST
from app.operations.access import Principal, visible_feeders
from app.operations.health.fleet import fleet_health
from app.schemas.status import FeederHealth, Severity
from app.store.batches import BatchedInsert, among, planning_each
from app.store.database import TEMPORARY, Database
from app.store.health import FeederSummary, StatusChange
from app.store.reading_blocks import microseconds
from app.store.tables import Feeder
from app.store.timeouts import waiting_at_most

Rank = tuple[int, datetime, str]

_SEVERITIES = get_args(Severity)
_FEEDERS_AT_ONCE = 250
_LOCK_WAIT_S = 0.05  # storing only saves later work, so it is not worth a wait


class Fleet(NamedTuple):
    """Some feeders' present health. Each is in just one of the two."""

    stored: ColumnElement[bool]  # a filter on `FeederSummary`
    unstored: list[FeederHealth]


@dataclass(frozen=True)
class Renewal:
    """New summaries, with what was stored just before they were worked out."""

    made_at: datetime
    found: list[tuple[FeederHealth, datetime]]
    versions: dict[str, int]
    changes: Sequence[tuple[int, str]]  # the id and the feeder of each `StatusChange`


def present_fleet(
    database: Database,
    principal: Principal,
    now: datetime,
    *,
    feeder_id: str | None = None,
    tags: Sequence[str] = (),
) -> Fleet:
    """The principal's feeders, or only the one named, or only those with any of the tags."""
    having = [] if principal.tags is None else [visible_feeders(principal)]
    if feeder_id is not None:
        having.append(Feeder.id == feeder_id)
    if tags:
        having.append(Feeder.has_any_tag(tags))
    with database.reading() as session:
        theirs = select(Feeder.id).where(Feeder.id.in_(_outdated(now)), *having)
        outdated = session.scalars(theirs if having else _outdated(now)).all()
    unstored = [each for some in batches(outdated) for each in renew(database, some, now)]
    stored: list[ColumnElement[bool]] = []
    if having:
        stored.append(FeederSummary.feeder_id.in_(select(Feeder.id).where(*having)))
    if unstored:
        stored.append(~among(session, FeederSummary.feeder_id, [each.id for each in unstored]))
    return Fleet(and_(true(), *stored), unstored)


def feeders_to_summarise(session: Session, now: datetime) -> Sequence[str]:
    """With those that were deleted and have changes left in the log."""
    return session.scalars(_outdated(now)).all()


def batches(feeder_ids: Sequence[str]) -> Iterator[list[str]]:
    """In no order, so that processes which go through the same feeders share the work."""
    shuffled = random.sample(feeder_ids, len(feeder_ids))
    for at in range(0, len(shuffled), _FEEDERS_AT_ONCE):
        yield shuffled[at : at + _FEEDERS_AT_ONCE]


def renew(database: Database, feeder_ids: Collection[str], now: datetime) -> list[FeederHealth]:
    """Returns what could not be stored, as when the database is busy or read-only."""
    with database.reading() as session, planning_each(session):
        renewal = work_out(session, feeder_ids, now)
    stored: Collection[str] = ()
    if renewal.found or renewal.changes:
        with suppress(*TEMPORARY):
            with waiting_at_most(_LOCK_WAIT_S), database.writing() as session:
                uncommitted = store(session, renewal)
            stored = uncommitted
    return [health for health, _ in renewal.found if health.id not in stored]


def work_out(session: Session, feeder_ids: Collection[str], now: datetime) -> Renewal:
    """For those that are still outdated. A change that comes meanwhile stays in the log."""
    outdated = select(Feeder.id, FeederSummary.version).outerjoin(FeederSummary)
    outdated = outdated.where(among(session, Feeder.id, feeder_ids), Feeder.id.in_(_outdated(now)))
    versions = {name: version or 0 for name, version in session.execute(outdated)}
    logged = select(StatusChange.id, StatusChange.feeder_id)
    is_deleted = ~exists().where(Feeder.id == StatusChange.feeder_id)
    theirs = logged.where(among(session, StatusChange.feeder_id, versions) | is_deleted)
    changes = [(number, name) for number, name in session.execute(theirs)]
    return Renewal(now, fleet_health(session, versions, now) if versions else [], versions, changes)


def store(session: Session, renewal: Renewal) -> set[str]:
    """Returns the feeders done. One is left out if another process has stored a summary since.

    That one may be the newer, and the changes that it took in have left the log.
    """
    named = select(Feeder.id).where(among(session, Feeder.id, renewal.versions))
    # This lock only keeps feeders from being deleted.
    present = set(session.scalars(named.with_for_update(read=True, key_share=True)))
    rows = [
        (
            health.id,
            renewal.versions[health.id] + 1,
            renewal.made_at,
            holds_until,
            health.export_kw,
            health.import_kw,
            health.severity,
            searched_text(health),
            packed(rank_of(health)),
            health.model_dump_json(),
        )
        for health, holds_until in renewal.found
        if health.id in present
    ]
    stored = {name for (name,) in _STORE.insert(session, sorted(rows))}
    if done := [
        number for number, name in renewal.changes if name in stored or name not in present
    ]:
        session.connection().execute(
            delete(StatusChange).where(among(session, StatusChange.id, done))
        )
    return stored


def health_at(stored: str, now: datetime) -> FeederHealth:
    health = FeederHealth.model_validate_json(stored)
    health.coverage_s = ((health.covered_until or now) - now).total_seconds()
    return health


def searched_text(feeder: FeederHealth) -> str:
    return f"{feeder.id} {feeder.name}".casefold()


def rank_of(feeder: FeederHealth) -> Rank:
    """The worst first, and among equals the one whose designs run out soonest."""
    return _SEVERITIES.index(feeder.severity), feeder.covered_until or EARLIEST, feeder.id


def packed(rank: Rank) -> bytes:
    """As bytes that sort in the same order."""
    severity, covered_until, feeder_id = rank
    return bytes([severity]) + microseconds(covered_until).to_bytes(8) + feeder_id.encode()


def _outdated(now: datetime) -> CompoundSelect[str]:
    """Their ids. Counting tells whether any has no summary sooner than a join would."""
    feeders, summaries = (
        select(func.count()).select_from(table).correlate(None).scalar_subquery()
        for table in (Feeder, FeederSummary)
    )
    has_summary = exists().where(FeederSummary.feeder_id == Feeder.id).correlate(Feeder)
    is_past = (FeederSummary.holds_until <= now) | (FeederSummary.made_at > now)
    return union(
        select(StatusChange.feeder_id),
        select(FeederSummary.feeder_id).where(is_past).correlate(None),
        select(Feeder.id).where(feeders != summaries, ~has_summary).correlate(None),
    )


_COLUMNS = [each.name for each in FeederSummary.__table__.columns]
_STORE = BatchedInsert(
    FeederSummary,
    *_COLUMNS,
    finish=lambda new: new.on_conflict_do_update(
        index_elements=_COLUMNS[:1],
        set_={name: new.excluded[name] for name in _COLUMNS[1:]},
        where=FeederSummary.version + 1 == new.excluded.version,
    ).returning(new.table.c.feeder_id),
)
