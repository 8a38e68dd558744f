"""Half-open spans of time, and the grid of intervals aligned to the UTC hour."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

# Every time that the service accepts lies between these, so they also stand for "no bound".
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
LATEST = datetime(3000, 1, 1, tzinfo=UTC)
LONGEST_INTERVAL = timedelta(hours=1)
INSTANT = timedelta(microseconds=1)


class Span(NamedTuple):
    start: datetime
    end: datetime


def interval_at(moment: datetime, length: timedelta) -> Span:
    start = EARLIEST + (moment - EARLIEST) // length * length
    return Span(start, start + length)


def intervals_over(span: Span, length: timedelta) -> Iterator[Span]:
    """Every interval that overlaps the span, in order."""
    start = interval_at(span.start, length).start
    while start < span.end:
        yield Span(start, start + length)
        start += length


def rfc3339(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
