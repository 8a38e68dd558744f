"""Half-open spans of time, and the grid of intervals aligned to the UTC hour."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import accumulate, pairwise
from typing import NamedTuple

# Every time that the service accepts lies between these, so they also stand for "no bound".
EARLIEST = datetime(1970, 1, 1, tzinfo=UTC)
LATEST = datetime(3000, 1, 1, tzinfo=UTC)
LONGEST_INTERVAL = timedelta(hours=1)
INSTANT = timedelta(microseconds=1)

Clock = Callable[[], datetime]


class Span(NamedTuple):
    start: datetime
    end: datetime

    @property
    def length(self) -> timedelta:
        return self.end - self.start


def interval_at(moment: datetime, length: timedelta) -> Span:
    start = EARLIEST + (moment - EARLIEST) // length * length
    return Span(start, start + length)


def intervals_over(span: Span, length: timedelta) -> Iterator[Span]:
    """Every interval that overlaps the span, in order."""
    start = interval_at(span.start, length).start
    while start < span.end:
        yield Span(start, start + length)
        start += length


def common(*groups: Iterable[Span]) -> list[Span]:
    """The time that every group covers, as spans that are in order and don't touch."""
    steps = sorted(
        (edge, step)
        for group in groups
        for span in _joined(group)
        for edge, step in ((span.start, 1), (span.end, -1))
    )
    depths = accumulate(step for _, step in steps)
    return [
        Span(since, until)
        for ((since, _), (until, _)), depth in zip(pairwise(steps), depths, strict=False)
        if depth == len(groups)
    ]


def seconds_in(spans: Iterable[Span]) -> float:
    return sum((span.length for span in spans), timedelta()).total_seconds()


def _joined(spans: Iterable[Span]) -> list[Span]:
    joined: list[Span] = []
    for span in sorted(spans):
        if joined and span.start <= joined[-1].end:
            joined[-1] = Span(joined[-1].start, max(joined[-1].end, span.end))
        else:
            joined.append(span)
    return joined


def rfc3339(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
