"""Readings as the estimator takes them, and the powers that it assumes where there are none."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from solver_core.arrays import Complexes, Reals, mean_of
from solver_core.formats.case import USUAL_KVAR_PER_KW
from solver_core.volt_var import Curves

# Safety. These three widen the estimate's band where a power was not measured.
UNMETERED_SPREAD_KW = 2.0  # the least standard deviation of a customer that has no readings
LEAST_SPREAD_KVAR = 0.1
COMMON_SHARE = 0.5  # of a spread, the part by which all such customers may be wrong together


class BusMeter(NamedTuple):
    """A voltmeter that is no customer's, such as a transformer's."""

    bus: str
    phase: int | None = None  # the node's number in the model; None for the mean of the phases


@dataclass(frozen=True)
class Readings:
    """Means over each period. Customers are in the network's order, and export is positive."""

    site_kw: Reals  # (periods, customers)
    site_kvar: Reals  # (periods, customers)
    voltage_v: Reals  # (periods, customers) the mean over a customer's ports
    periods_per_day: int
    bus_v: dict[BusMeter, Reals] = field(default_factory=dict)  # each (periods,)

    def last_days(self, days: int) -> "Readings":
        rows = slice(-days * self.periods_per_day, None)
        at_buses = {meter: volts[rows] for meter, volts in self.bus_v.items()}
        figures = self.site_kw[rows], self.site_kvar[rows], self.voltage_v[rows]
        return Readings(*figures, self.periods_per_day, at_buses)


@dataclass(frozen=True)
class Powers:
    """(periods, customers) injections, with their standard deviations: 0 where measured."""

    injection_kva: Complexes
    spread_kw: Reals
    spread_kvar: Reals

    def variance(self, per_kw: Reals, per_kvar: Reals) -> Reals:
        """(periods, rows) of quantities that have these (rows, customers) sensitivities."""
        total: Reals = np.zeros((len(self.spread_kw), len(per_kw)))
        for spread, effect in ((self.spread_kw, per_kw), (self.spread_kvar, per_kvar)):
            total += spread**2 @ (effect**2).T + (COMMON_SHARE * spread @ effect.T) ** 2
        return total

    def variance_by_period(self, per_kw: Reals, per_kvar: Reals) -> Reals:
        """(periods,) of one quantity, whose (periods, customers) sensitivities change."""
        effects = np.stack([self.spread_kw * per_kw, self.spread_kvar * per_kvar])
        together = (COMMON_SHARE * effects.sum(axis=2)) ** 2
        return np.asarray(((effects**2).sum(axis=2) + together).sum(axis=0))


def median_of(values: Reals) -> Reals:
    """(rows,) of those that are there in each row."""
    ordered, counts = np.sort(values, axis=1), np.isfinite(values).sum(axis=1)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2)


def by_day(values: Reals, periods_per_day: int) -> Reals:
    """(days, periods, ...) with the last day ending at the last row."""
    padding = np.full((-len(values) % periods_per_day, *values.shape[1:]), np.nan)
    return np.concatenate([padding, values]).reshape(-1, periods_per_day, *values.shape[1:])


def assume_powers(readings: Readings, size_kw: Reals, curves: Curves | None) -> Powers:
    """A missing kW is the customer's usual one at that time of day, or else the others' load.

    `size_kw` is (customers,) the spread of one that has no readings at all.
    """
    site_kw, days = readings.site_kw, by_day(readings.site_kw, readings.periods_per_day)
    usual_kw = np.tile(mean_of(days, 0), (len(days), 1))[-len(site_kw) :]
    others_kw = np.nan_to_num(mean_of(np.minimum(site_kw, 0), 1))[:, None]
    is_measured, has_usual = np.isfinite(site_kw), np.isfinite(usual_kw)
    kw = np.where(is_measured, site_kw, np.where(has_usual, usual_kw, others_kw))
    own_spread_kw = np.sqrt(mean_of((site_kw - mean_of(site_kw, 0)) ** 2, 0))
    spread_kw = np.where(has_usual, own_spread_kw, np.maximum(size_kw, UNMETERED_SPREAD_KW))

    # A home that exports still has its load, which its meter doesn't show.
    mean_load_kw = np.nan_to_num(mean_of(np.where(kw < 0, -kw, np.nan), 0))
    kvar = -USUAL_KVAR_PER_KW * np.where(kw < 0, -kw, mean_load_kw)
    if curves is not None:
        volts = readings.voltage_v
        volts = np.where(np.isfinite(volts), volts, median_of(volts)[:, None])
        kvar += np.nan_to_num(curves.kvar(volts)) * (kw > 0)
    spread_kw *= ~is_measured
    spread_kvar = np.hypot(kvar, USUAL_KVAR_PER_KW * spread_kw)
    has_kvar = np.isfinite(readings.site_kvar)
    return Powers(
        injection_kva=kw + 1j * np.where(has_kvar, readings.site_kvar, kvar),
        spread_kw=spread_kw,
        spread_kvar=np.maximum(spread_kvar, LEAST_SPREAD_KVAR) * ~has_kvar,
    )
