"""A device's events: one for each final interval, issued when the device polls.

Envelopes are worked out on reading, but an event must never change. So each poll compares what has
been issued with the envelopes as they stand, and cancels and replaces whatever differs.
"""

import secrets
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import exists, func, select
from sqlalchemy.orm import Session

from app.csip.devices import Device, Site, customers_of, lock_device
from app.csip.identity import Client
from app.csip.mapping.identifiers import MridKind, mrid_of
from app.csip.mapping.limits import Limits, limits_of, poll_rate_s, sendable_watts
from app.intervals import INSTANT, Span, interval_at, rfc3339
from app.operations.envelopes.caps import cap_on, capped_fallback
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.schedules import envelopes_by_interval
from app.store.csip import CsipEvent
from app.store.tables import Customer, Feeder
from solver_core.errors import InputError, InputProblem

MOST_INTERVALS_AHEAD = 96
_AMPLE_GATE_MINUTES = 3  # from here on, a longer gate doesn't slow the polling
_SECOND = timedelta(seconds=1)


class Control(NamedTuple):
    """What an event says. Two that are equal need no replacing."""

    feeder_id: str
    customer_id: str
    interval: Span
    limits: Limits


def standing_events(
    session: Session, client: Client, device: Device, now: datetime
) -> list[CsipEvent] | None:
    """Those that have yet to end, cancelled ones too. None if it is time to `reissue`."""
    events = _issued(session, device, now)
    return None if any(_differences(session, client, device, events, now)) else _in_order(events)


def reissue(
    session: Session,
    client: Client,
    lfdi: str,
    enterprise_number: int,
    clock: Callable[[], datetime],
) -> list[CsipEvent]:
    """Everything is read again under the lock, so a slow poll can't bring back an old limit."""
    device, record = lock_device(session, client, lfdi)
    now = clock()
    events = _issued(session, device, now)
    outdated, missing = _differences(session, client, device, events, now)
    # The later creationTime wins, and it counts whole seconds.
    created_at = max([now.replace(microsecond=0), *(each.created_at + _SECOND for each in events)])
    for event in outdated:
        event.cancelled_at = now
    new = [
        CsipEvent(
            # Random, so that none is used twice even after a backup has been restored.
            mrid=mrid_of(MridKind.CONTROL, secrets.token_hex(), enterprise_number),
            device_id=record.id,
            feeder_id=control.feeder_id,
            customer_id=control.customer_id,
            # From the interval's start: to a client whose clock is behind, now would leave a gap.
            **control.interval._asdict(),
            **control.limits._asdict(),
            created_at=created_at,
            responses=[],
        )
        for control in missing
    ]
    session.add_all(new)
    return _in_order(events + new)


def default_limits(session: Session, site: Site | None, now: datetime) -> Limits:
    """The fallback, under any override of an interval that is final. With no customer, nothing."""
    if site is None:
        return Limits(0, 0)
    customer, feeder = site.customer, site.feeder
    last = interval_at(_last_final_moment(feeder, now), feeder.interval)
    final = Span(interval_at(now, feeder.interval).start, last.end)
    cap = cap_on(overrides_over(session, [feeder.id], final)[feeder.id], customer.id, final)
    fallback = capped_fallback(customer, cap)
    return Limits(sendable_watts(fallback.site_export_kw), sendable_watts(fallback.site_import_kw))


def poll_rate_for(session: Session, client: Client) -> int:
    """To suit the shortest gate of the client's feeders: it may keep one rate for them all."""
    query = select(func.min(Feeder.gate_closure_minutes)).where(
        Feeder.gate_closure_minutes < _AMPLE_GATE_MINUTES,
        exists().where(Customer.feeder_id == Feeder.id, customers_of(client.principal)),
    )
    minutes = session.scalar(query)
    return poll_rate_s(_AMPLE_GATE_MINUTES if minutes is None else minutes)


def note_response(
    session: Session, client: Client, lfdi: str, mrid: str, status: int, time: datetime
) -> None:
    """A status that is sent again keeps its first time."""
    _, record = lock_device(session, client, lfdi)
    event = session.get(CsipEvent, mrid)
    if event is None or event.device_id != record.id:
        raise InputError(InputProblem("subject", "is not the mRID of a control of this device"))
    if all(each["status"] != status for each in event.responses):
        event.responses = [*event.responses, {"status": status, "time": rfc3339(time)}]


def limits_in(event: CsipEvent) -> Limits:
    return Limits(event.site_export_w, event.site_import_w, event.export_w, event.import_w)


def is_active(event: CsipEvent, now: datetime) -> bool:
    return event.cancelled_at is None and event.start <= now < event.end


def _issued(session: Session, device: Device, now: datetime) -> list[CsipEvent]:
    if device.record is None:
        return []
    query = select(CsipEvent).where(CsipEvent.device_id == device.record.id, CsipEvent.end > now)
    return list(session.scalars(query))


def _in_order(events: Sequence[CsipEvent]) -> list[CsipEvent]:
    """That of IEEE 2030.5, which has a client meet an event before the one that it replaces."""
    return sorted(events, key=lambda each: (each.start, -each.created_at.timestamp()))


def _differences(
    session: Session, client: Client, device: Device, events: Sequence[CsipEvent], now: datetime
) -> tuple[list[CsipEvent], list[Control]]:
    """The events to cancel, and the controls to issue."""
    standing = {_control_in(each): each for each in events if each.cancelled_at is None}
    if device.site is None:
        return list(standing.values()), []
    feeder, customer = device.site.feeder, device.site.customer
    # A gate that has been shortened leaves final intervals beyond it.
    end = max(
        [_last_final_moment(feeder, now) + INSTANT, *(each.interval.end for each in standing)]
    )
    missing = []
    for (envelope,) in envelopes_by_interval(
        session, client.principal, feeder, [customer], Span(now, end), now
    ):
        interval = Span(envelope.start, envelope.end)
        control = Control(feeder.id, customer.id, interval, limits_of(envelope))
        # One that still agrees stands, though to a host whose clock is behind it is provisional.
        if standing.pop(control, None) is None and not envelope.provisional:
            missing.append(control)
    return list(standing.values()), missing


def _control_in(event: CsipEvent) -> Control:
    interval = Span(event.start, event.end)
    return Control(event.feeder_id, event.customer_id, interval, limits_in(event))


def _last_final_moment(feeder: Feeder, now: datetime) -> datetime:
    gate = timedelta(minutes=feeder.gate_closure_minutes)
    return now + min(gate, MOST_INTERVALS_AHEAD * feeder.interval)
