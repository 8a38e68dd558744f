"""Readings of any length, averaged to a grid of intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from app.intervals import LONGEST_INTERVAL, Span, intervals_over

Floats = NDArray[np.float64]

# A mean power is known once readings cover this share of the interval. Any voltage counts.
_LEAST_COVERAGE = {"site_kw": 0.5, "site_kvar": 0.5, "controlled_kw": 0.5, "voltage_v": 1e-9}


@dataclass(frozen=True)
class MeterHistory:
    """Means over each interval, as (intervals, customers), with NaN where they are unknown.

    `site_kw` and `site_kvar` are export positive. `controlled_kw` is the consumption on a
    controlled-load channel, such as off-peak hot water, and is part of `site_kw` already.
    """

    starts: list[datetime]
    customer_ids: list[str]
    site_kw: Floats
    site_kvar: Floats
    voltage_v: Floats
    controlled_kw: Floats

    @classmethod
    def unknown(cls, span: Span, interval: timedelta, ids: Sequence[str]) -> "MeterHistory":
        """Every interval that overlaps the span, for `fill` to fill in."""
        starts = [each.start for each in intervals_over(span, interval)]
        shape = (len(starts), len(ids))
        return cls(starts, list(ids), **{name: np.full(shape, np.nan) for name in _LEAST_COVERAGE})

    def fill(
        self,
        column: int,
        interval: timedelta,
        starts_s: Floats,
        ends_s: Floats,
        figures: Mapping[str, Floats],
    ) -> None:
        """Average one customer's readings, whose times are Unix time.

        Those that last over an hour are left out: a day's total says nothing of its intervals.
        """
        if not self.starts:
            return
        interval_s, count = interval.total_seconds(), len(self.starts)
        since, until = ((at - self.starts[0].timestamp()) / interval_s for at in (starts_s, ends_s))
        first = np.clip(np.floor(since), 0, count).astype(np.int64)
        touched = np.clip(np.ceil(until), 0, count).astype(np.int64) - first
        touched[ends_s - starts_s > max(interval, LONGEST_INTERVAL).total_seconds()] = 0
        # One entry for each reading in each interval that it overlaps.
        reading = np.repeat(np.arange(len(first)), touched)
        row = first[reading] + np.arange(len(reading)) - (np.cumsum(touched) - touched)[reading]
        share = np.minimum(until[reading], row + 1) - np.maximum(since[reading], row)
        for name, least in _LEAST_COVERAGE.items():
            if name in figures:
                values = figures[name][reading]
                known = ~np.isnan(values)
                covered = np.bincount(row[known], share[known], count)
                total = np.bincount(row[known], share[known] * values[known], count)
                enough = covered >= least * (1 - 1e-9)
                getattr(self, name)[enough, column] = total[enough] / covered[enough]
