"""Keeping track of which intervals a change of inputs touches."""

from collections.abc import Collection, Iterable
from datetime import datetime

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, LATEST, Span
from app.operations.inputs.refreshes import queue_refresh
from app.operations.inputs.sky import leave_outdated_skies
from app.schemas.sky import Doubts
from app.store.tables import Design, Feeder, Forecast, StaleInterval

ALL_TIME = Span(EARLIEST, LATEST)


def note_change(session: Session, feeder: Feeder, now: datetime, span: Span = ALL_TIME) -> None:
    """Inputs changed for every interval that starts in the span. The feeder must be locked."""
    _note_change_in(session, feeder, now, span)
    if feeder.needs_history:  # what its meters show depends on the network and the devices
        queue_refresh(session, feeder, now)


def note_doubts(session: Session, feeder: Feeder, doubts: Doubts, now: datetime) -> None:
    """Keep what is now known against the feeder's sky. The feeder must be locked."""
    before = Doubts.of(feeder.sky_doubts)
    if doubts != before:
        feeder.sky_doubts = doubts.model_dump(mode="json")
    if doubts.effect != before.effect:
        _note_change_in(session, feeder, now, ALL_TIME)


def _note_change_in(session: Session, feeder: Feeder, now: datetime, span: Span) -> None:
    forecast_starts = select(Forecast.start).where(
        Forecast.feeder_id == feeder.id,
        Forecast.start >= max(span.start, now - feeder.interval),
        Forecast.start < span.end,
    )
    note_change_at(session, feeder, now, session.scalars(forecast_starts).all())
    leave_outdated_skies(session, feeder, now)


def note_change_at(
    session: Session, feeder: Feeder, now: datetime, starts: Collection[datetime]
) -> None:
    feeder.revision += 1
    had_the_newest = (
        Design.feeder_id == feeder.id,
        Design.start > now - feeder.interval,
        Design.revision.is_not(None),
        Design.inputs_changed_at.is_(None),
    )
    # There may be more starts than a statement can name, but few of them have designs.
    touched = set(starts) & set(session.scalars(select(Design.start).where(*had_the_newest)))
    if touched:
        changed = update(Design).where(*had_the_newest, Design.start.in_(touched))
        session.execute(changed.values(inputs_changed_at=now))
    mark_stale(session, feeder, now, starts)


def mark_stale(session: Session, feeder: Feeder, now: datetime, starts: Iterable[datetime]) -> None:
    """Have the scheduler design these intervals again."""
    feeder.changed_at = now
    marked = session.scalars(
        select(StaleInterval.start).where(StaleInterval.feeder_id == feeder.id)
    )
    session.add_all(
        StaleInterval(feeder_id=feeder.id, start=start, since=now)
        for start in set(starts) - set(marked)
        if start + feeder.interval > now
    )


def note_inputs_taken(session: Session, feeder: Feeder, starts: Iterable[datetime]) -> None:
    """Designs that will be published have these intervals' inputs, or will take them."""
    session.execute(
        delete(StaleInterval).where(
            StaleInterval.feeder_id == feeder.id, StaleInterval.start.in_(list(starts))
        )
    )
