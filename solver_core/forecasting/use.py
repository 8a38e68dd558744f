"""How much each customer is likely to want of its limit, and how much it has lately been denied."""

from datetime import date

import numpy as np

from solver_core.arrays import Reals
from solver_core.forecasting.history import History, around

# Range. Longer or wider would blur the sun's height, and less would leave few cloudy days.
USE_DAYS, USE_MINUTES = 28, 30
LEVELS = 6  # Range against speed. Each is a row of the design problem for each customer
CURTAILMENT_DAYS = 28  # Range. Fairness is judged over so many days


def expected_use(wanted: History, day: date, period: int) -> list[list[float] | None]:
    """For each customer, equally likely amounts: a case's `expected_export_kw` or its import.

    `wanted` is what each would have exported, or imported, at its meter with no limit. Only the
    days before `day` are used. A customer gets None where nothing is known of that time of day.
    """
    samples_kw = np.sort(around(wanted.recent(day, USE_DAYS).kw, period, USE_MINUTES), axis=0)
    known = np.isfinite(samples_kw).sum(axis=0)  # sorting puts NaN last
    if not known.any():
        return [None] * len(known)
    middles = np.outer((np.arange(LEVELS) + 0.5) / LEVELS, known).astype(np.int64)
    levels_kw = np.maximum(np.take_along_axis(samples_kw, middles, axis=0), 0).round(2)
    return [own if count else None for own, count in zip(levels_kw.T.tolist(), known, strict=True)]


def curtailed_shares(surplus: History, exported: History, day: date) -> list[float | None]:
    """For each customer, the share of its surplus that was not exported: its `curtailed_share`.

    The two histories cover the same days. Times at which either is unknown are left out, and a
    customer with no surplus in the rest gets None.
    """
    end = max((day - surplus.first_day).days, 0)
    could_kw, did_kw = (
        np.maximum(each.kw[max(end - CURTAILMENT_DAYS, 0) : end], 0) for each in (surplus, exported)
    )
    lost_kw: Reals = np.maximum(could_kw - did_kw, 0)
    lost, could = (np.nansum(each, axis=(0, 1)) for each in (lost_kw, could_kw + 0 * lost_kw))
    return [round(float(a / b), 3) if b > 0 else None for a, b in zip(lost, could, strict=True)]
