"""Watching for solar-only devices that are out of touch, and so will export less than counted on.

A poll for a JSON envelope leaves no record. So a device is seen by the CSIP-AUS controls that it
fetches, or else by the readings that it sends as they are taken.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, INSTANT, LATEST, Span, interval_at
from app.operations.inputs.changes import note_doubts
from app.operations.publications import overlapping
from app.schemas.keys import Role
from app.schemas.sky import Doubts
from app.store.csip import IS_CONNECTED, IS_PRESENT, CsipDevice, CsipEvent
from app.store.health import Look
from app.store.readings import ReadingBlock
from app.store.tables import Customer, Feeder, Publication

SILENCE = timedelta(minutes=45)  # half-hourly readings, and one of them late
LIVE_WITHIN = timedelta(minutes=15)  # of its end, a reading is sent by a device that reports live
LEAST_TIME_TO_FETCH = timedelta(minutes=2)
REMEMBERED = timedelta(days=7)  # by then, the meters' history shows what a silent roof does
PAUSE = timedelta(seconds=30)  # between two looks at a feeder

IS_UNDER_SKY = Feeder.policy["solar_spread"].as_float() < 1


class _Contact(NamedTuple):
    lost: dict[str, datetime]  # each with the end of the last limits that it has
    next_loss_at: datetime  # no other device can be lost before then


def look(session: Session, feeder: Feeder, now: datetime) -> Look:
    """Nothing is logged when a device is heard from, so a feeder in doubt is looked at often."""
    doubts, next_loss_at = _present_doubts(session, feeder, now)
    is_new = doubts != Doubts.of(feeder.sky_doubts)
    return Look([], now if is_new or doubts.out_of_touch else next_loss_at, has_new_doubts=is_new)


def keep_doubts(session: Session, feeder_id: str, now: datetime) -> None:
    """A feeder that is locked is left for the next look."""
    lock = {"key_share": True, "skip_locked": True}
    if feeder := session.get(Feeder, feeder_id, with_for_update=lock):
        note_doubts(session, feeder, _present_doubts(session, feeder, now)[0], now)


def _present_doubts(session: Session, feeder: Feeder, now: datetime) -> tuple[Doubts, datetime]:
    """With the first time at which another device can be lost."""
    before, dropouts = Doubts.of(feeder.sky_doubts), feeder.policy["solar_dropouts"]
    roofs = select(Customer.id).where(
        Customer.feeder_id == feeder.id,
        Customer.solar_kwp > 0,
        Customer.id.not_in(before.review.not_solar_only),
        IS_PRESENT,
    )
    names = set(session.scalars(roofs))
    on_csip = {
        *session.scalars(roofs.where(Customer.lfdi.is_not(None))),
        *session.scalars(
            roofs.join(CsipDevice, IS_CONNECTED).where(CsipDevice.removed_at.is_(None))
        ),
    }
    by_readings = _silent(session, feeder, names - on_csip, now)
    by_controls = _without_controls(session, feeder, on_csip, before, now)
    lost = by_readings.lost | by_controls.lost
    next_loss_at = min(by_readings.next_loss_at, by_controls.next_loss_at)
    if len(lost) <= dropouts:
        return Doubts(review=before.review), next_loss_at
    # An interval that they hold stays on the sky: they follow it, and could not be told to change.
    since = min(sorted(lost.values())[dropouts], before.on_fallbacks_from or now + feeder.horizon)
    doubts = Doubts(review=before.review, out_of_touch=sorted(lost), on_fallbacks_from=since)
    return doubts, next_loss_at


def _silent(session: Session, feeder: Feeder, names: set[str], now: datetime) -> _Contact:
    """Those whose live readings have stopped."""
    by_itself = ReadingBlock.senders.contains(f"{Role.DEVICE}:") | ReadingBlock.senders.contains(
        f"{Role.AGGREGATOR}:"
    )
    gate = timedelta(minutes=feeder.gate_closure_minutes)
    lost, next_loss_at = {}, now + SILENCE  # for one that is first heard from just after this
    for name, end, received_at in session.execute(
        select(ReadingBlock.customer_id)
        .add_columns(func.max(ReadingBlock.end), func.max(ReadingBlock.received_at))
        .where(ReadingBlock.feeder_id == feeder.id, ReadingBlock.customer_id.in_(names))
        .where(ReadingBlock.received_at > now - REMEMBERED, by_itself)
        .group_by(ReadingBlock.customer_id)
    ):
        if received_at - end > LIVE_WITHIN:
            continue
        if now - received_at > SILENCE:
            lost[name] = interval_at(end + gate, feeder.interval).end
        else:
            next_loss_at = min(next_loss_at, received_at + SILENCE)
    return _Contact(lost, next_loss_at)


def _without_controls(
    session: Session, feeder: Feeder, names: set[str], before: Doubts, now: datetime
) -> _Contact:
    """Those that lack a control which they have had two polls to fetch.

    Devices poll three times in a gate, so the others have a poll left in which to change over.
    """
    poll = timedelta(minutes=feeder.gate_closure_minutes) / 3
    ahead, offered_by = now + poll, now - max(2 * poll, LEAST_TIME_TO_FETCH)
    is_offered = session.scalar(
        select(Publication.design_id)
        .where(overlapping(feeder.id, Span(ahead, ahead + INSTANT)))
        .where(Publication.published_at <= offered_by, Publication.final_at <= offered_by)
    )
    held_until = dict.fromkeys(names, EARLIEST)
    for name, end in session.execute(
        select(CsipEvent.customer_id, func.max(CsipEvent.end))
        .where(CsipEvent.feeder_id == feeder.id, CsipEvent.customer_id.in_(names))
        .where(CsipEvent.end > now, CsipEvent.start <= ahead, CsipEvent.fetched_at.is_not(None))
        .group_by(CsipEvent.customer_id)
    ):
        held_until[name] = end
    if is_offered is None:  # nothing new can be told
        names = names.intersection(before.out_of_touch)
    lost = {name: max(held_until[name], now) for name in names if held_until[name] <= ahead}
    others = (end - poll for name, end in held_until.items() if name not in lost)
    return _Contact(lost, max(min(others, default=LATEST), now))
