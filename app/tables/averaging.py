"""Bringing one customer's forecast rows to the feeder's intervals."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby, pairwise
from typing import NamedTuple

from app.intervals import rfc3339
from app.schemas.forecasts import MAX_FORECAST_INTERVALS
from app.tables.faults import Faults


class Period(NamedTuple):
    """The time that a row speaks for, in Unix seconds."""

    start_s: int
    end_s: int
    position: int  # among the table's rows


def usual_step_s(starts_s: Sequence[int], interval_s: int) -> int:
    """How long rows with no `end` last: their commonest gap, and at most an interval."""
    gaps = Counter(min(b - a, interval_s) for a, b in pairwise(sorted(set(starts_s))))
    return max(gaps, key=lambda gap: (gaps[gap], gap), default=interval_s)


def periods_by_interval(
    periods: Iterable[Period], interval_s: int, rows: Sequence[int], whose: str, faults: Faults
) -> Iterator[tuple[int, list[Period]]]:
    """Each interval that the sorted periods cover exactly once, by its start. Others are faults."""
    fitting = _fitting(periods, interval_s, rows, whose, faults)
    for number, group in groupby(fitting, lambda period: period.start_s // interval_s):
        parts, start_s = list(group), number * interval_s
        ends = [start_s, *(part.end_s for part in parts)]
        starts = [*(part.start_s for part in parts), start_s + interval_s]
        if ends == starts:
            yield start_s, parts
            continue
        gap = next(pair for pair in zip(ends, starts, strict=True) if pair[0] != pair[1])
        message = (
            f"{whose} no value from {_written(gap[0])} to {_written(gap[1])}, so the interval "
            "can't be averaged. Add the rows or, if rows differ in length, an `end` column"
        )
        faults.add(rows[parts[0].position], "", message, "part of an interval")


def mean_and_error(
    values: Sequence[float], errors: Sequence[float], parts: Sequence[Period]
) -> tuple[float, float]:
    """The mean over time, and the least error that holds every value with its own error."""
    if min(values) == max(values):
        return values[0], max(errors)
    weighted = (v * (part.end_s - part.start_s) for v, part in zip(values, parts, strict=True))
    mean = math.fsum(weighted) / (parts[-1].end_s - parts[0].start_s)
    return mean, max(abs(v - mean) + error for v, error in zip(values, errors, strict=True))


def _fitting(
    periods: Iterable[Period], interval_s: int, rows: Sequence[int], whose: str, faults: Faults
) -> Iterator[Period]:
    """The periods that neither overlap nor straddle intervals, with long ones cut to intervals."""
    last = None
    for period in periods:
        start_s, end_s, position = period
        row, into_s = rows[position], start_s % interval_s
        is_inside = into_s + end_s - start_s <= interval_s
        if end_s <= start_s:
            faults.add(row, "end", "must be after the start")
        elif end_s - start_s > MAX_FORECAST_INTERVALS * interval_s:
            faults.add(row, "end", f"is over {MAX_FORECAST_INTERVALS:,} intervals after the start")
        elif not is_inside and (into_s or end_s % interval_s):
            message = (
                f"{_written(start_s)} to {_written(end_s)} doesn't fit the feeder's "
                f"{interval_s // 60}-minute intervals, which are aligned to the UTC hour"
            )
            faults.add(row, "", message, "off the grid")
        elif last and start_s < last.end_s:
            message = f"is a duplicate: {whose} a value for {_written(start_s)} in row"
            faults.add(row, "", f"{message} {rows[last.position]}", "duplicate")
        else:
            last = period
            if is_inside:
                yield period
            else:
                for at_s in range(start_s, end_s, interval_s):
                    yield Period(at_s, at_s + interval_s, position)


def _written(moment_s: int) -> str:
    return rfc3339(datetime.fromtimestamp(moment_s, UTC))
