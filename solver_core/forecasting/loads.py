"""Each customer's fixed load for a day, and how wrong the same forecast has been before.

The forecast is a mean of past days at the same time, weighted to recent days and like weekdays.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.forecasting.history import History, around

# Range, all of these: a worse forecast has larger past errors, and so gets a larger allowance.
HALF_LIFE_DAYS = 7
SAME_WEEKDAY, SAME_PART_OF_WEEK = 6, 2  # weights against one, between weekdays and weekends
NEIGHBOURING_PERIOD = 0.15  # the weight of the period before, and of the one after
LEAST_DAYS = 7  # a customer with fewer, at a time of day, takes its neighbours' mean
# Safety. Errors come from so many days and from this near in the day: about 400 half hours. Fewer
# would seldom hold a rare load, and more would mix seasons, or the morning with noon.
ERROR_DAYS, ERROR_MINUTES = 56, 90
HISTORY_DAYS = ERROR_DAYS + 2 * HALF_LIFE_DAYS  # the oldest errors need days before them too
# Safety. A customer with no error of its own borrows a neighbour's load, this much further out.
DEFAULT_WIDER = 1.5


@dataclass(frozen=True)
class LoadForecast:
    """One day's fixed loads, consumption positive."""

    load_kw: Reals  # (periods, customers)
    is_default: Flags  # (periods, customers) from its neighbours, for want of history
    past_kw: Reals  # (days, periods, customers) the loads that errors were measured on
    past_error_kw: Reals  # the same shape: load less its forecast, NaN where either is unknown
    least_kw: Reals  # (customers,) each one's lowest load, and at most zero if it has a default

    def samples_kw(self, period: int) -> Reals:
        """(samples, customers) loads that a period may have: its forecast plus each past error.

        Each row is one past moment, so what customers do together, as on a hot day, is kept.
        """
        past_kw, error_kw = (
            around(each, period, ERROR_MINUTES) for each in (self.past_kw, self.past_error_kw)
        )
        if not np.isfinite(past_kw).any():
            past_kw = self.past_kw.reshape(-1, len(self.least_kw))
            error_kw = np.full(past_kw.shape, np.nan)
        is_own = np.isfinite(error_kw) & ~self.is_default[period]
        # The first days have no forecast to be judged by, and are used only if no others are known.
        wanted = is_own.any(axis=1) if is_own.any() else np.isfinite(past_kw).any(axis=1)
        load_kw = self.load_kw[period]
        error_kw = np.where(is_own[wanted], error_kw[wanted], _borrowed(past_kw[wanted]))
        samples_kw: Reals = np.maximum(load_kw + error_kw, np.minimum(self.least_kw, load_kw))
        return samples_kw


def forecast_loads(history: History, day: date) -> LoadForecast | None:
    """From the fixed loads of the days before `day` alone. None if none of them is known.

    At most the last `HISTORY_DAYS` that are known are used, however long ago they ended.
    """
    past = history.recent(day, HISTORY_DAYS)
    if not len(past.kw):
        return None
    numbers = past.day_numbers
    # Past forecasts are made as far ahead as this one is, while that leaves most days to judge.
    lead_days = min(day.toordinal() - int(numbers[-1]), max(len(numbers) // 4, 1))
    judged = numbers[-ERROR_DAYS:]
    means_kw = _weighted_means(past, np.r_[judged, day.toordinal()], lead_days)

    known_days = np.isfinite(past.kw).sum(axis=0)
    is_default = known_days < np.clip(known_days.max(axis=1, keepdims=True), 1, LEAST_DAYS)
    load_kw = np.where(is_default, _neighbours_mean(means_kw[-1], ~is_default), means_kw[-1])
    past_kw = past.kw[-ERROR_DAYS:]
    lowest_kw: Reals = np.fmin.reduce(past.kw, axis=(0, 1))
    least_kw = np.where(is_default.any(axis=0), np.fmin(lowest_kw, 0), lowest_kw)
    return LoadForecast(load_kw, is_default, past_kw, past_kw - means_kw[:-1], least_kw)


def _weighted_means(past: History, days: Indices, lead_days: int) -> Reals:
    """(days, periods, customers) each day's forecast, from days at least `lead_days` before it."""
    numbers = past.day_numbers
    age = days[:, None] - numbers
    is_weekend = [(each - 1) % 7 >= 5 for each in (days[:, None], numbers)]
    likeness = np.where(is_weekend[0] == is_weekend[1], SAME_PART_OF_WEEK, 1)
    likeness = np.where(age % 7 == 0, SAME_WEEKDAY, likeness)
    # Ages count from the newest day, so that the weights of an old history don't round to zero.
    decay = 0.5 ** ((numbers[-1] - numbers) / HALF_LIFE_DAYS)
    weights = likeness * decay * (age >= lead_days)

    def total(values: Reals) -> Reals:
        by_day = np.tensordot(weights, values, axes=1)
        beside = np.roll(by_day, 1, axis=1) + np.roll(by_day, -1, axis=1)
        summed: Reals = (1 - 2 * NEIGHBOURING_PERIOD) * by_day + NEIGHBOURING_PERIOD * beside
        return summed

    is_known = np.isfinite(past.kw)
    weight = total(is_known.astype(float))
    means_kw: Reals = total(np.where(is_known, past.kw, 0)) / np.where(weight > 0, weight, np.nan)
    return means_kw


def _neighbours_mean(load_kw: Reals, is_own: Flags) -> Reals:
    """(periods, 1) over those with a forecast of their own, or over the day where nobody has."""
    own_kw, count = np.where(is_own, load_kw, 0).sum(axis=1), is_own.sum(axis=1)
    mean_kw: Reals = np.where(count > 0, own_kw / np.maximum(count, 1), own_kw.sum() / count.sum())
    return mean_kw[:, None]


def _borrowed(past_kw: Reals) -> Reals:
    """(samples, customers) errors from others' loads at the same moments, taken in turn."""
    is_known = np.isfinite(past_kw)
    known_first = np.argsort(~is_known, axis=1, kind="stable")
    turn = np.add.outer(*map(np.arange, past_kw.shape)) % is_known.sum(axis=1, keepdims=True)
    lender = np.take_along_axis(known_first, turn, axis=1)
    borrowed_kw: Reals = np.take_along_axis(past_kw, lender, axis=1) - past_kw[is_known].mean()
    return DEFAULT_WIDER * borrowed_kw
