"""A device's events: the controls that it has been issued.

Envelopes are worked out on reading, but an event must never change. So each poll or notification
compares what has been issued with the schedule as it stands, and cancels and replaces whatever
differs. Many devices are read, and written, in the same few statements.
"""

import secrets
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import FromClause, Select, bindparam, exists, func, insert, select, update
from sqlalchemy.orm import Session

from app.csip.devices import Asked, Device, customers_of, lock_device, lock_devices
from app.csip.identity import Client
from app.csip.mapping.identifiers import MridKind, mrid_of
from app.csip.mapping.limits import Limits, poll_rate_s
from app.csip.schedule import Control, Schedule, Terms
from app.errors import not_found
from app.intervals import Clock, Span, rfc3339
from app.operations.envelopes.overrides import standing_overrides
from app.operations.envelopes.schedules import published_rows
from app.store.batches import Batched
from app.store.columns import Serial, UtcDateTime
from app.store.csip import CsipEvent
from app.store.tables import Customer, Feeder, Json
from solver_core.errors import InputError, InputProblem

_NO_CUSTOMER = Terms(Limits(0, 0), ramp_s=10)
_ACKNOWLEDGING = (1, 2, 3)  # received, started, completed
_SECOND = timedelta(seconds=1)


class Event(NamedTuple):
    mrid: str
    feeder_id: str
    customer_id: str
    span: Span
    terms: Terms
    created_at: datetime
    cancelled_at: datetime | None = None
    superseded: bool = False
    is_fetched: bool = False

    def is_active(self, now: datetime) -> bool:
        return self.cancelled_at is None and self.span.start <= now < self.span.end


class Program(NamedTuple):
    """A device's events that have yet to end, cancelled ones too, and what is wrong with them."""

    events: list[Event]
    outdated: list[Event]
    missing: list[Control]

    @property
    def is_current(self) -> bool:
        return not self.outdated and not self.missing


def read_defaults(session: Session, devices: Sequence[Device], now: datetime) -> list[Terms]:
    return [each.default() if each else _NO_CUSTOMER for each in _schedules(session, devices, now)]


def read_programs(session: Session, devices: Sequence[Device], now: datetime) -> list[Program]:
    """The time must have been taken before this is called, as the gate relies on that."""
    rows = _EVENTS.fetch_all(session, [(device.record_id or 0, now) for device in devices])
    issued = [_in_order([_event(row) for row in own]) for own in rows]
    standing = [[each for each in own if each.cancelled_at is None] for own in issued]
    programs = [Program(events, own, []) for events, own in zip(issued, standing, strict=True)]
    with_sites = [
        (place, site, schedule, schedule.reach(max([now, *(e.span.end for e in standing[place])])))
        for place, schedule in enumerate(_schedules(session, devices, now))
        if schedule and (site := devices[place].site)
    ]
    asked = [(site.feeder_id, site.id, reach) for _, site, _, reach in with_sites]
    for (place, site, schedule, reach), designs in zip(
        with_sites, published_rows(session, asked, now), strict=True
    ):
        wanted = schedule.controls(reach, designs)
        kept, outdated = list[Event](), list[Event]()
        for event in standing[place]:
            is_theirs = (event.feeder_id, event.customer_id) == (site.feeder_id, site.id)
            (kept if is_theirs and _agrees(event, wanted, now) else outdated).append(event)
        programs[place] = Program(issued[place], outdated, list(_uncovered(wanted, kept, now)))
    return programs


def issue_events(
    session: Session, asked: Asked, clock: Clock, *, is_fetch: bool
) -> list[list[Event] | None]:
    """Bring each device's events up to date. None for a device that is no longer its client's.

    Everything is read again under the lock, so a slow poll can't bring back an old limit.
    """
    locked = lock_devices(session, asked)
    now = clock()
    distinct = {
        device.record_id: (client, device)
        for (client, _), device in zip(asked, locked, strict=True)
        if device
    }
    programs = read_programs(session, [device for _, device in distinct.values()], now)
    listed, cancelled, added, unfetched = {}, list[Event](), list[Json](), list[str]()
    for (client, device), program in zip(distinct.values(), programs, strict=True):
        ended = {each.mrid: _ended(each, program.missing, now) for each in program.outdated}
        new = _new_events(client, device, program, now)
        cancelled += ended.values()
        added += [_row(each, device, now if is_fetch else None) for each in new]
        unfetched += [each.mrid for each in program.events if not each.is_fetched]
        listed[device.record_id] = _in_order([ended.get(e.mrid, e) for e in program.events] + new)
    connection = session.connection()
    for superseded in {each.superseded for each in cancelled}:
        mrids = [each.mrid for each in cancelled if each.superseded == superseded]
        connection.execute(_CANCEL, {"mrids": mrids, "at": now, "is_superseded": superseded})
    if added:
        connection.execute(insert(CsipEvent), added)
    if is_fetch:
        note_fetched(session, unfetched, now)
    return [listed[device.record_id] if device else None for device in locked]


def note_fetched(session: Session, mrids: Sequence[str], now: datetime) -> None:
    if mrids:
        session.connection().execute(_FETCH, {"mrids": mrids, "at": now})


def poll_rate_for(session: Session, client: Client, device: Device) -> int:
    """To suit the shortest gate of the client's feeders: it may keep one rate for them all."""
    rate_s = client.settings.poll_programs_s
    minutes = device.site.gate_closure_minutes if device.site else None
    if client.principal.aggregator:
        query = select(func.min(Feeder.gate_closure_minutes)).where(
            Feeder.gate_closure_minutes * 60 < 3 * rate_s,
            exists().where(Customer.feeder_id == Feeder.id, customers_of(client.principal)),
        )
        minutes = session.scalar(query)
    return rate_s if minutes is None else min(rate_s, poll_rate_s(minutes))


def note_response(
    session: Session, client: Client, lfdi: str, mrid: str, status: int, time: datetime
) -> None:
    """A status that is sent again keeps its first time."""
    _, record = lock_device(session, client, lfdi)
    event = session.get(CsipEvent, mrid)
    if event is None or event.device_id != record.id:
        raise InputError(InputProblem("subject", "is not the mRID of a control of this device"))
    event.acknowledged |= status in _ACKNOWLEDGING
    if all(each["status"] != status for each in event.responses):
        event.responses = [*event.responses, {"status": status, "time": rfc3339(time)}]


def time_of_response(session: Session, device: Device, mrid: str, status: int) -> datetime:
    event = session.get(CsipEvent, mrid)
    for each in event.responses if event and event.device_id == device.record_id else ():
        if each["status"] == status:
            return datetime.fromisoformat(each["time"])
    raise not_found("such response to the control", mrid)


def _schedules(session: Session, devices: Sequence[Device], now: datetime) -> list[Schedule | None]:
    feeder_ids = {each.site.feeder_id for each in devices if each.site}
    overrides = standing_overrides(session, feeder_ids, now)
    return [
        Schedule(site, overrides.get(site.feeder_id, ()), now, never_exports=each.never_exports)
        if (site := each.site)
        else None
        for each in devices
    ]


def _agrees(event: Event, wanted: Sequence[Control], now: datetime) -> bool:
    """Whether it says what the schedule does, for all of its time."""
    start, end = event.span
    covered_until = max(start, now)
    for control in wanted:
        if control.span.end <= start or control.span.start >= end:
            continue
        if event.terms.ramp_s is None:  # release 0.1 issued it, with limits alone and no steps
            agrees = control.is_step or control.terms.limits == event.terms.limits
        else:
            agrees = control.terms == event.terms
        if not agrees or control.span.start > covered_until:
            return False
        covered_until = max(covered_until, control.span.end)
    return covered_until >= end


def _uncovered(
    wanted: Sequence[Control], kept: Sequence[Event], now: datetime
) -> Iterator[Control]:
    """Each starts as early as it can: to a client whose clock is behind, now would leave a gap."""
    for control in wanted:
        if not control.is_final:
            continue
        start, end = control.span
        for covered in [*(each.span for each in kept), Span(end, end)]:
            if max(start, now) < (gap_end := min(covered.start, end)):
                yield control._replace(span=Span(start, gap_end))
            start = max(start, covered.end)


def _ended(event: Event, replacements: Sequence[Control], now: datetime) -> Event:
    """It is superseded if a new override with exact times takes over some of its time."""
    superseded = any(
        each.span.start < event.span.end
        and each.span.end > event.span.start
        and any(name not in event.terms.override_ids for name in each.exact_ids)
        for each in replacements
    )
    return event._replace(cancelled_at=now, superseded=superseded)


def _new_events(client: Client, device: Device, program: Program, now: datetime) -> list[Event]:
    if device.site is None:
        return []
    # The later creationTime wins, and it counts whole seconds.
    created_at = max(
        [now.replace(microsecond=0), *(e.created_at + _SECOND for e in program.events)]
    )
    return [
        Event(
            # Random, so that none is used twice even after a backup has been restored.
            mrid_of(MridKind.CONTROL, secrets.token_hex(), client.pen_digits),
            device.site.feeder_id,
            device.site.id,
            control.span,
            control.terms,
            created_at,
        )
        for control in program.missing
    ]


def _in_order(events: list[Event]) -> list[Event]:
    """That of IEEE 2030.5, which has a client meet an event before the one that it replaces."""
    events.sort(key=lambda each: (each.created_at, each.mrid), reverse=True)
    events.sort(key=lambda each: each.span.start)
    return events


def _row(event: Event, device: Device, fetched_at: datetime | None) -> Json:
    limits, ramp_s, randomize_start_s, override_ids = event.terms
    return {
        "mrid": event.mrid,
        "device_id": device.record_id,
        "feeder_id": event.feeder_id,
        "customer_id": event.customer_id,
        **event.span._asdict(),
        **limits._asdict(),
        "ramp_s": ramp_s,
        "randomize_start_s": randomize_start_s,
        "override_ids": override_ids,
        "created_at": event.created_at,
        "fetched_at": fetched_at,
        "responses": [],
    }


def _event(row: Sequence[Any]) -> Event:
    """From the columns of `_issued`."""
    terms = Terms(Limits(*row[5:10]), *row[10:13])
    return Event(row[0], row[1], row[2], Span(row[3], row[4]), terms, *row[13:])


def _issued(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    names = ("mrid", "feeder_id", "customer_id", *Span._fields, *Limits._fields, *Terms._fields[1:])
    columns = [getattr(CsipEvent, n) for n in (*names, "created_at", "cancelled_at", "superseded")]
    its_own = (CsipEvent.device_id == wanted.c.device_id) & (CsipEvent.end > wanted.c.now)
    return select(*columns, CsipEvent.fetched_at.is_not(None)).join_from(wanted, CsipEvent, its_own)


_EVENTS = Batched(_issued, device_id=Serial, now=UtcDateTime())
_NAMED = update(CsipEvent).where(CsipEvent.mrid.in_(bindparam("mrids", expanding=True)))
_CANCEL = _NAMED.values(cancelled_at=bindparam("at"), superseded=bindparam("is_superseded"))
_FETCH = _NAMED.where(CsipEvent.fetched_at.is_(None)).values(fetched_at=bindparam("at"))
