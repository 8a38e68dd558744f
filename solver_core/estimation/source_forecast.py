"""The source's voltage ahead, with a band that is learnt from the same forecast's past errors.

The forecast is the usual voltage at that time of day, weighted to recent days, plus a share of how
far the latest estimate is from its own usual voltage. The share and the band are fitted for each
lead, so the band is narrow for the next hour and wide for tomorrow.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from solver_core.arrays import Indices, Reals, mean_of
from solver_core.estimation.readings import by_day

DAILY_DECAY = 0.8  # the weight of a day against the day after it
NEIGHBOUR_WEIGHT = 0.5  # of the periods either side
LEAST_DAYS = 3  # Safety. Fewer have too few errors to learn a band from


@dataclass(frozen=True)
class SourceForecast:
    source_pu: Reals  # (periods,)
    error_pu: Reals  # (periods,) either way


def forecast_source(
    source_pu: Reals, standard_error_pu: Reals, periods_per_day: int, at: Indices, risk: float
) -> SourceForecast | None:
    """For the periods `at`, counted from the first estimate's. None with too little history.

    The source should lie outside the band in at most `risk` of the periods.
    """
    known = np.flatnonzero(np.isfinite(source_pu))
    days = len(np.unique((known[-1:] - known) // periods_per_day))
    if days < LEAST_DAYS or len(known) < 2 * periods_per_day:
        return None
    history = source_pu[known[0] : known[-1] + 1]
    usual = _usual(history, periods_per_day)
    latest = len(history) - 1
    # Part of an estimate's error is the same every day, so the past errors don't show it.
    own_error_pu = -ndtri(risk / 2) * np.median(standard_error_pu[known])
    latest_pu = history[latest] - usual[latest]
    deviations_pu = history - usual[: len(history)]
    deviations_pu = deviations_pu[np.isfinite(deviations_pu)]
    # A deviation like none before may be a new tap, which lasts.
    is_step = abs(latest_pu) > -ndtri(risk / 2) * np.median(np.abs(deviations_pu)) / 0.6745
    forecast = np.empty((2, len(at)))
    for place, lead in enumerate(np.maximum(at - known[-1], 1).tolist()):
        share, band_pu = _fit_lead(history, usual, periods_per_day, lead, days, risk)
        same_time = latest + 1 + (lead - 1) % periods_per_day
        doubt_pu = is_step * (1 - share) * latest_pu / 2
        centre_pu = usual[same_time] + share * latest_pu + doubt_pu
        forecast[:, place] = centre_pu, np.hypot(band_pu, own_error_pu) + abs(doubt_pu)
    return SourceForecast(*forecast)


def _usual(history: Reals, periods_per_day: int) -> Reals:
    """For each period, and a day more: from the days before it. NaN on the first day."""
    days = by_day(history, periods_per_day)
    totals, weights = np.zeros(periods_per_day), np.zeros(periods_per_day)
    rows = [np.full(periods_per_day, np.nan)]
    for day in days:
        totals = DAILY_DECAY * totals + np.nan_to_num(day)
        weights = DAILY_DECAY * weights + np.isfinite(day)
        total, weight = (
            each + NEIGHBOUR_WEIGHT * (np.roll(each, 1) + np.roll(each, -1))
            for each in (totals, weights)
        )
        # A time of day that has had no reading takes the mean of the others.
        overall = totals.sum() / weights.sum() if weights.any() else np.nan
        rows.append(np.where(weight > 0, total / np.where(weight > 0, weight, 1), overall))
    return np.concatenate(rows)[-len(history) - periods_per_day :]


def _fit_lead(
    history: Reals, usual: Reals, periods_per_day: int, lead: int, days: int, risk: float
) -> tuple[float, float]:
    """The share of the latest deviation that lasts this long, and the band of what is left."""
    origins = np.arange(max(len(history) - lead, 0))
    latest_pu = history[origins] - usual[origins]
    missed_pu = history[origins + lead] - usual[origins + 1 + (lead - 1) % periods_per_day]
    known = np.isfinite(latest_pu + missed_pu)
    latest_pu, missed_pu = latest_pu[known], missed_pu[known]
    if len(missed_pu) < periods_per_day or lead > len(history) // 2:
        # The history is too short to have tried this lead: it may be anywhere that it has been.
        missed_pu = history[np.isfinite(history)] - mean_of(history, 0)
        return 0.0, max(_band(missed_pu, days, risk), float(np.ptp(missed_pu)))
    spread = float(latest_pu @ latest_pu)
    share = float(np.clip(latest_pu @ missed_pu / spread, 0, 1)) if spread else 0.0
    return share, _band(missed_pu - share * latest_pu, days, risk)


def _band(errors_pu: Reals, days: int, risk: float) -> float:
    """One day's errors are much alike, so Student's t counts days. Tap steps need the quantile."""
    by_spread = stdtrit(days, 1 - risk / 2) * np.sqrt((errors_pu**2).mean())
    return float(max(by_spread, np.quantile(np.abs(errors_pu), 1 - risk, method="higher")))
