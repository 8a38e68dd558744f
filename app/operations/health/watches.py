"""Looking at a feeder only when there is something new, or when time alone may change the answer.

Writers log their changes. Workers gather the log into a `Watch` for each feeder and subject, lease
those that are due, and keep what they find.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, case, delete, exists, literal, select, update
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, LATEST
from app.operations.compliance import alerts
from app.operations.forecasting.due import MAY_HAVE_NEWS
from app.operations.health import solar_contact, voltage_limits
from app.schemas.status import Alert
from app.store.batches import BatchedInsert, among
from app.store.columns import UtcDateTime
from app.store.health import Look, Subject, Watch, WatchedChange
from app.store.tables import Feeder, Json

_CHANGES_AT_ONCE = 5000


class _Watcher(NamedTuple):
    applies: Callable[[datetime], ColumnElement[bool]]  # to a `Feeder`
    # It is given the earliest time that has changed, and the findings so far.
    look: Callable[[Session, Feeder, datetime, list[Json], datetime], Look]
    # The alert that findings make, and when it next changes as they age.
    alert: Callable[[list[Json], datetime], tuple[Alert, datetime] | None] | None
    pause: timedelta  # between two looks at one feeder, however much changes
    lease: timedelta


_MINUTE = timedelta(minutes=1)
_WATCHERS = {
    Subject.BREACHES: _Watcher(
        alerts.has_recent_readings,
        alerts.look_for_breaches,
        alerts.breach_alert,
        _MINUTE,
        5 * _MINUTE,
    ),
    Subject.VOLTAGES: _Watcher(
        voltage_limits.has_recent_readings,
        voltage_limits.look_at_voltages,
        voltage_limits.voltage_alert,
        _MINUTE,
        5 * _MINUTE,
    ),
    Subject.SOLAR_CONTACT: _Watcher(
        lambda _: solar_contact.IS_UNDER_SKY,
        lambda session, feeder, _since, _findings, now: solar_contact.look(session, feeder, now),
        None,
        solar_contact.PAUSE,
        solar_contact.PAUSE,
    ),
}
_APPLIES = {subject: watcher.applies for subject, watcher in _WATCHERS.items()} | {
    Subject.LEARNING: lambda _: MAY_HAVE_NEWS
}


class Lease(NamedTuple):
    """The right to keep what is found, until another worker takes the watch."""

    feeder_id: str
    subject: Subject
    until: datetime
    since: datetime
    findings: list[Json]


def has_changes(session: Session) -> bool:
    return session.scalar(select(WatchedChange.id).limit(1)) is not None


def gather_changes(session: Session, now: datetime) -> bool:
    """Move some of the log into the watches. True if there may be more."""
    some = select(WatchedChange.id).limit(_CHANGES_AT_ONCE).with_for_update(skip_locked=True)
    taken = session.connection().execute(
        delete(WatchedChange)
        .where(WatchedChange.id.in_(some.correlate(None)))
        .returning(WatchedChange.feeder_id, WatchedChange.subjects, WatchedChange.since)
    )
    changes = taken.all()
    _GATHER.insert(session, sorted(_due_watches(session, changes, now)))
    return len(changes) == _CHANGES_AT_ONCE


def has_due(session: Session, subject: Subject, now: datetime) -> bool:
    return bool(session.scalar(select(exists().where(_is_due(subject, now)))))


def lease_due(session: Session, subject: Subject, now: datetime, most: int) -> list[Lease]:
    """Those that have waited longest."""
    due = select(Watch).where(_is_due(subject, now)).order_by(Watch.due_at).limit(most)
    until, leases = now + _WATCHERS[subject].lease, []
    for watch in session.scalars(due.with_for_update(skip_locked=True)):
        since = min(watch.unjudged_from, watch.changed_from)
        watch.not_before, watch.unjudged_from, watch.changed_from = until, since, LATEST
        leases.append(Lease(watch.feeder_id, subject, until, since, watch.findings or []))
    return leases


def look(session: Session, lease: Lease, now: datetime) -> Look:
    watcher = _WATCHERS[lease.subject]
    watched = select(Feeder).where(Feeder.id == lease.feeder_id, watcher.applies(now))
    feeder = session.scalar(watched)
    return watcher.look(session, feeder, lease.since, lease.findings, now) if feeder else Look([])


def keep(session: Session, lease: Lease, found: Look, now: datetime) -> None:
    """A watch that has had changes meanwhile stays due."""
    due_at = literal(found.due_at, UtcDateTime)
    values: dict[str, Any] = {
        "due_at": case((Watch.changed_from < LATEST, Watch.due_at), else_=due_at),
        "not_before": now + _WATCHERS[lease.subject].pause,
        "unjudged_from": found.unjudged_from,
    }
    if found.findings != lease.findings:  # or the feeder's summary would be outdated for nothing
        values["findings"] = found.findings or None
    its_own = Watch.feeder_id == lease.feeder_id, Watch.subject == int(lease.subject)
    held = update(Watch).where(*its_own, Watch.not_before == lease.until)
    session.connection().execute(held.values(values))


def alert_of(subject: int, findings: list[Json], now: datetime) -> tuple[Alert, datetime] | None:
    """With the time at which it changes or ends, which needs no worker."""
    alert = _WATCHERS[Subject(subject)].alert
    return alert(findings, now) if alert else None


def _due_watches(
    session: Session, changes: Sequence[Sequence[Any]], now: datetime
) -> Iterator[tuple[Any, ...]]:
    for subject, applies in _APPLIES.items():
        earliest: dict[str, datetime] = {}
        bit = subject.value
        for feeder_id, subjects, since in changes:
            if subjects & bit:
                earliest[feeder_id] = min(earliest.get(feeder_id, LATEST), since or EARLIEST)
        if not earliest:
            continue
        watched = select(Feeder.id).where(among(session, Feeder.id, earliest), applies(now))
        # This lock only keeps feeders from being deleted.
        for feeder_id in session.scalars(watched.with_for_update(read=True, key_share=True)):
            since = earliest[feeder_id]
            yield feeder_id, bit, max(since, now), EARLIEST, since, LATEST


def _is_due(subject: Subject, now: datetime) -> ColumnElement[bool]:
    return (Watch.subject == int(subject)) & (Watch.due_at <= now) & (Watch.not_before <= now)


def _keeping_the_earlier(new: Any) -> Any:
    def earlier(name: str) -> Any:
        stored, given = new.table.c[name], new.excluded[name]
        return case((given < stored, given), else_=stored)

    return new.on_conflict_do_update(
        index_elements=["feeder_id", "subject"],
        set_={name: earlier(name) for name in ("due_at", "changed_from")},
    )


_GATHER = BatchedInsert(
    Watch,
    *("feeder_id", "subject", "due_at", "not_before", "changed_from", "unjudged_from"),
    finish=_keeping_the_earlier,
)
