"""The intervals that are served: each design's own, and the feeder's in the gaps between them.

Designs keep their length when the feeder's interval changes, so a gap may be cut to fit.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import INSTANT, Span, interval_at
from app.operations.publications import overlapping
from app.store.tables import Feeder, Publication


class Period(NamedTuple):
    """An interval as it is served."""

    span: Span
    publication: Publication | None


def gap_at(
    at: datetime, length: timedelta, last_end: datetime | None, next_start: datetime | None
) -> Span:
    """The interval of a moment that has no design, given the designs before and after it."""
    start, end = interval_at(at, length)
    return Span(max(start, last_end or start), min(end, next_start or end))


def whole_intervals(span: Span, length: timedelta) -> Span:
    """Any design that overlaps these may cut a gap in the span."""
    return Span(interval_at(span.start, length).start, interval_at(span.end - INSTANT, length).end)


def with_gaps_filled(designed: Iterable[Span], span: Span, length: timedelta) -> Iterator[Span]:
    """Every interval that overlaps the span, in order, given the designs of `whole_intervals`."""
    ahead = sorted(designed, reverse=True)
    reached = interval_at(span.start, length).start
    while reached < span.end:
        if ahead and ahead[-1].start <= reached:
            interval = ahead.pop()
        else:
            interval = gap_at(reached, length, reached, ahead[-1].start if ahead else None)
        reached = interval.end
        if reached > span.start:
            yield interval


def periods_over(
    session: Session, feeder: Feeder, span: Span, *, withdrawn_too: bool = False
) -> list[Period]:
    query = select(Publication).where(
        overlapping(feeder.id, whole_intervals(span, feeder.interval), withdrawn_too=withdrawn_too)
    )
    published = {Span(each.start, each.end): each for each in session.scalars(query)}
    intervals = with_gaps_filled(published, span, feeder.interval)
    return [Period(interval, published.get(interval)) for interval in intervals]
