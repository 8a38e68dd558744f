"""Past power, laid out by day and by time of day."""

from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from solver_core.arrays import Indices, Reals

MINUTES_PER_DAY = 1440


@dataclass(frozen=True)
class History:
    """Whole days by the local clock, oldest first. What is unknown is NaN.

    Homes keep to the clock, so a day on which it changes has as many periods as any other.
    """

    first_day: date
    kw: Reals  # (days, periods, customers)

    def recent(self, day: date, most_days: int) -> Self:
        """Up to so many days before `day`, ending on the last of which anything is known."""
        before = self.kw[: max((day - self.first_day).days, 0)]
        known = np.flatnonzero(np.isfinite(before).any(axis=(1, 2)))
        end = int(known[-1]) + 1 if len(known) else 0
        start = max(end - most_days, int(known[0])) if len(known) else 0
        return type(self)(date.fromordinal(self.first_day.toordinal() + start), before[start:end])

    @property
    def day_numbers(self) -> Indices:
        """(days,) each one's ordinal, as `date.toordinal` gives it."""
        return self.first_day.toordinal() + np.arange(len(self.kw))


def around(kw: Reals, period: int, minutes: int) -> Reals:
    """(samples, customers) from every day of `kw`, the periods within so many minutes of one."""
    days, periods, customers = kw.shape
    reach = minutes * periods // MINUTES_PER_DAY
    moments = (np.arange(days)[:, None] * periods + period + np.arange(-reach, reach + 1)).ravel()
    samples: Reals = kw.reshape(-1, customers)[moments[(moments >= 0) & (moments < days * periods)]]
    return samples
