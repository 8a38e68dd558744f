"""What is kept of each feeder's health, and the logs of the changes that outdate it.

Writers only ever add to the logs, which have no foreign keys, so that noting a change waits for no
lock. `triggers` has the database do most of the noting.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from enum import IntFlag
from typing import NamedTuple

from sqlalchemy import ForeignKey, Index
from sqlalchemy.orm import Mapped, Session, mapped_column

from app.intervals import LATEST
from app.store.batches import BatchedInsert
from app.store.columns import Serial
from app.store.tables import Json, Table

WATCHED_FOR = timedelta(hours=48)  # no older reading raises an alert. Meter files come a day late


class Subject(IntFlag):
    """What workers watch a feeder for. The numbers are stored."""

    BREACHES = 1
    VOLTAGES = 2
    SOLAR_CONTACT = 4
    LEARNING = 8  # never leased: it stands until `forecasting.due` has begun a refresh


class FeederSummary(Table):
    """A feeder's entry in `/status`. It holds from `made_at`, unless it has a `StatusChange`."""

    __tablename__ = "feeder_summaries"

    feeder_id: Mapped[str] = mapped_column(
        ForeignKey("feeders.id", ondelete="CASCADE"), primary_key=True
    )
    version: Mapped[int] = mapped_column(Serial)
    made_at: Mapped[datetime] = mapped_column(index=True)
    holds_until: Mapped[datetime] = mapped_column(index=True)
    export_kw: Mapped[float]
    import_kw: Mapped[float]
    severity: Mapped[str]
    searched_text: Mapped[str]
    rank: Mapped[bytes] = mapped_column(index=True)  # bytes sort alike in every database and locale
    health: Mapped[str]  # a `FeederHealth`, as JSON


class StatusChange(Table):
    """Something has changed that the feeder's summary may not show."""

    __tablename__ = "status_changes"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    feeder_id: Mapped[str]


class Watch(Table):
    """What was last found of one subject on one feeder, and when to look again."""

    __tablename__ = "watches"
    __table_args__ = (Index(None, "subject", "due_at"),)

    feeder_id: Mapped[str] = mapped_column(
        ForeignKey("feeders.id", ondelete="CASCADE"), primary_key=True
    )
    subject: Mapped[int] = mapped_column(primary_key=True)
    due_at: Mapped[datetime]
    not_before: Mapped[datetime]  # the end of a worker's lease, or of the pause after its look
    changed_from: Mapped[datetime]  # the earliest time touched by changes since it was last leased
    unjudged_from: Mapped[datetime]  # the same for earlier changes, until a look has covered them
    findings: Mapped[list[Json] | None]


class Look(NamedTuple):
    """What a worker has found, for a `Watch`. The times apply if nothing changes before then."""

    findings: list[Json]
    due_at: datetime = LATEST
    unjudged_from: datetime = LATEST
    has_new_doubts: bool = False  # about the feeder's sky, which are kept under the feeder's lock


class WatchedChange(Table):
    """A change that is yet to reach the feeder's watches."""

    __tablename__ = "watched_changes"
    __table_args__ = ({"sqlite_autoincrement": True},)

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    feeder_id: Mapped[str]
    subjects: Mapped[int]
    since: Mapped[datetime | None]  # the earliest time that it touches, or null for all


_NOTE = BatchedInsert(WatchedChange, "feeder_id", "subjects", "since")


def note_readings(session: Session, changes: Iterable[tuple[str, Subject, datetime]]) -> None:
    """Each has a feeder, what its new readings bear on, and when the first of them starts."""
    _NOTE.insert(session, [(name, int(subjects), since) for name, subjects, since in changes])
