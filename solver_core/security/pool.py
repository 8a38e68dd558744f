"""A growing pool of solved points, with every row read at each of them. See `survey`."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, ComplexSingles, Flags, Indices, Reals, Table
from solver_core.kernels import kernel
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.security.probes import ADJOINT_STEPS, Probes
from solver_core.security.shelf import Shelf

SLACK_CREDIT = 0.2
# The allowance for peaks that the pool doesn't hold, by how many customers are in cohorts.
# `benchmarks.harder` measures the peaks that a much longer search finds.
COORDINATED, CUSHION_SPREADS = (0, 12, 50), (0.3, 0.8, 1.0)
# The share of a row's headroom that its miss may take, by the headroom in slivers.
ROOMY_SLIVERS, ROOMY_SHARES = (500, 1200), (0.35, 0.85)


def is_roomy(rows: Rows, margin: Reals | float) -> Flags:
    """Whether each row can spare this margin. One that can't is *cramped*."""
    share = np.interp(rows.headroom / rows.sliver, ROOMY_SLIVERS, ROOMY_SHARES)
    roomy: Flags = np.maximum(margin, 0) + 5 * rows.sliver < share * rows.headroom
    return roomy


@dataclass(frozen=True)
class Seeds(Table):
    """Directions that found the largest misses before, in another round or interval."""

    signal: Indices
    sense: Reals
    direction: Complexes

    @classmethod
    def of(cls, probes: Probes) -> "Seeds":
        return cls(probes.signal, probes.sense, probes.direction)


@dataclass(frozen=True)
class Misses(Table):
    """One entry for each row."""

    largest: Reals  # the AC value is at most the linear one's maximum plus this
    spread: Reals  # the standard deviation of the miss over the pool
    cushion: Reals  # for the peaks that the pool doesn't hold
    reached: Reals  # the linear maximum in the pool, less the forecast error's margin
    charge: Reals  # the largest `miss + SLACK_CREDIT * linear`
    witness: Indices  # the point of the pool that has it
    peak: Indices  # the point with the highest AC value

    @property
    def cushioned(self) -> Reals:
        return self.largest + self.cushion

    def safe_room(self, headroom: Reals) -> Reals:
        """The linear bound that keeps any part of the surveyed sets within the headroom."""
        return (headroom - self.cushioned - SLACK_CREDIT * self.reached) / (1 - SLACK_CREDIT)


class Pool:
    """Rows are read in single precision, which is enough for changes from idle."""

    def __init__(self, interval: Interval, rows: Rows) -> None:
        self.interval, self.rows = interval, rows
        self.slopes = rows.slopes.view(np.float64).astype(np.float32)
        signals, self._signal = np.unique(rows.signal, return_inverse=True)
        self._by_signal = np.argsort(self._signal, kind="stable")  # so each is fetched once
        self._transfer = interval.flow.model.fast_transfer.part(signals)
        self._error_margin = interval.error.margin(rows.slopes)
        idle, is_current = interval.idle_signal[rows.signal], interval.is_current[rows.signal]
        per_idle = rows.sense / np.maximum(np.abs(idle), 1e-9)
        # A row's AC value changes by `Re(turn * change) + square * |change|^2`.
        self._turn = np.where(is_current, rows.turn, np.conj(idle) * per_idle)
        self._square = np.where(is_current, 0, per_idle / 2)
        coordinated = np.count_nonzero(interval.customers.cohort_number >= 0)
        self._cushion_spreads = np.interp(coordinated, COORDINATED, CUSHION_SPREADS)
        self._best = np.full((len(rows), 3), -np.inf)
        self._best_point = np.zeros((len(rows), 2), dtype=np.int64)
        self._moments = np.zeros((len(rows), 2))
        self.points, self._solved = Shelf(), 0

    def add(self, new: Probes) -> None:
        interval, solved = self.interval, np.flatnonzero(np.isfinite(new.value))
        first = len(self.points)
        kept = self.points.keep(new)
        kept = kept if len(solved) == len(new) else kept[solved]
        injection = (kept.flexible_kva + kept.error_kva).view(np.float32)
        linear_amps = (injection @ interval.single_amps_per_kva).view(np.complex64)
        _record(
            self._transfer.by_row(linear_amps),
            self._transfer.by_row(np.subtract(kept.amps, interval.idle.amps, dtype=np.complex64)),
            first + solved,
            self._by_signal,
            self._signal,
            self._turn,
            self._square,
            self._best,
            self._best_point,
            self._moments,
        )
        self._solved += len(solved)

    def misses(self) -> Misses:
        """Until a point is solved, nothing is known to be missed or reached."""
        charge, _, reached = self._best.T if self._solved else np.zeros_like(self._best.T)
        mean, mean_square = self._moments.T / max(self._solved, 1)
        spread = np.sqrt(np.maximum(mean_square - mean**2, 0))
        return Misses(
            largest=charge - SLACK_CREDIT * reached,
            spread=spread,
            cushion=self._cushion_spreads * spread,
            reached=reached - self._error_margin,
            charge=charge.copy(),
            witness=self._best_point[:, 0].copy(),
            peak=self._best_point[:, 1].copy(),
        )

    def witnesses(self, chosen: Indices) -> Probes:
        return self.points[self._best_point[chosen, 0]]

    def charge(self, chosen: Indices, points: Probes) -> Reals:
        """Each chosen row's charge at its own point."""
        change = self._change(chosen, points)
        value = (self._turn[chosen] * change).real + self._square[chosen] * np.abs(change) ** 2
        linear = along(self.rows.slopes[chosen], points.flexible_kva + points.error_kva)
        charge: Reals = value - (1 - SLACK_CREDIT) * linear
        return charge

    def charge_slopes(self, chosen: Indices, points: Probes, mirrored: bool) -> Complexes:
        """The slope of each chosen row's charge at its own point, or at that point's opposite."""
        linear, signal = self.rows.slopes[chosen], self.rows.signal[chosen]
        turn = self._turn[chosen] + 2 * self._square[chosen] * np.conj(self._change(chosen, points))
        bend = self.interval.flow.turned_slopes(points.states, signal, turn, ADJOINT_STEPS) - linear
        return SLACK_CREDIT * linear + (-bend if mirrored else bend)

    def _change(self, chosen: Indices, points: Probes) -> Complexes:
        interval, signal = self.interval, self.rows.signal[chosen]
        return interval.flow.own_signal(points.states, signal) - interval.idle_signal[signal]


@kernel(
    "void(c8[:, ::1], c8[:, ::1], i8[::1], i8[::1], i8[::1], c16[::1], f8[::1],"
    " f8[:, ::1], i8[:, ::1], f8[:, ::1])"
)
def _record(
    linear_change: ComplexSingles,
    change: ComplexSingles,
    points: Indices,
    rows: Indices,
    signal: Indices,
    turn: Complexes,
    square: Reals,
    best: Reals,
    best_point: Indices,
    moments: Reals,
) -> None:
    """Keep each row's best charge, AC value and linear value, and the moments of its miss."""
    values, own = np.empty(len(points)), np.empty(len(points))
    for row in rows:
        moved, linear = change[signal[row]], linear_change[signal[row]]
        real, imag, bend = turn[row].real, turn[row].imag, square[row]
        charge, peak, reached = best[row, 0], best[row, 1], best[row, 2]
        total, squares, records = 0.0, 0.0, 0
        for k in range(len(points)):
            own[k] = linear[k].real * real - linear[k].imag * imag
            value = moved[k].real * (real + bend * moved[k].real)
            value += moved[k].imag * (bend * moved[k].imag - imag)
            values[k], missed = value, value - own[k]
            total, squares = total + missed, squares + missed**2
            records += (missed + SLACK_CREDIT * own[k] > charge) + (value > peak)
            records += own[k] > reached
        moments[row, 0] += total
        moments[row, 1] += squares
        for k in range(len(points) if records else 0):
            reached = max(reached, own[k])
            if values[k] - (1 - SLACK_CREDIT) * own[k] > charge:
                charge, best_point[row, 0] = values[k] - (1 - SLACK_CREDIT) * own[k], points[k]
            if values[k] > peak:
                peak, best_point[row, 1] = values[k], points[k]
        best[row, 0], best[row, 1], best[row, 2] = charge, peak, reached
