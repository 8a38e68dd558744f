"""Keeping track of which intervals a change of inputs touches."""

from collections.abc import Iterable
from datetime import datetime

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, LATEST, Span
from app.store.tables import Feeder, Forecast, StaleInterval

ALL_TIME = Span(EARLIEST, LATEST)


def note_change(session: Session, feeder: Feeder, now: datetime, span: Span = ALL_TIME) -> None:
    """Inputs changed for every interval that starts in the span. The feeder must be locked."""
    forecast_starts = select(Forecast.start).where(
        Forecast.feeder_id == feeder.id,
        Forecast.start >= max(span.start, now - feeder.interval),
        Forecast.start < span.end,
    )
    note_change_at(session, feeder, now, session.scalars(forecast_starts).all())


def note_change_at(
    session: Session, feeder: Feeder, now: datetime, starts: Iterable[datetime]
) -> None:
    feeder.revision += 1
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
