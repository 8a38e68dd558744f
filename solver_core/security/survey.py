"""How much the linear model can miss on each row, anywhere near that row's bound.

A cohort's polytope has a whole facet on each row, where the linear model is flat and only the AC
curvature tells points apart. Climbing the AC value there stops at one of many local peaks. So each
row is charged the largest miss at *any* point of a pool, less `SLACK_CREDIT` of how far that point
stays below the row's furthest. Any credit up to one gives an upper bound on the AC value, and a
small one lets every point speak for every row.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, ComplexSingles, Flags, Indices, Reals, Singles, Table
from solver_core.envelopes.sets import Sets
from solver_core.kernels import kernel
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.limits.sharing import leaders
from solver_core.security.probes import ADJOINT_STEPS, Probes, visit

SLACK_CREDIT = 0.2
CUSHION_SPREADS = 0.3
# Rows whose slopes have a larger cosine share a starting point.
ALIKE_TO_START, ALIKE_TO_CLIMB, ALIKE_TO_EXPLORE = 0.995, 0.997, 0.99
HOPEFUL = 0.1  # rows further than this share of their room from the limit get no more points
MOST_POINTS_PER_STEP = 400


@dataclass(frozen=True)
class Seeds(Table):
    """Directions that found the largest misses before, in another round or interval."""

    signal: Indices
    sense: Reals
    direction: Complexes


@dataclass(frozen=True)
class Misses(Table):
    """One entry for each surveyed row."""

    largest: Reals  # the AC value is at most the linear one's maximum plus this
    spread: Reals  # the standard deviation of the miss over the pool
    reached: Reals  # the linear maximum in the pool, less the forecast error's margin
    witness: Indices  # the point of the pool that sets `largest`
    peak: Indices  # the point with the highest AC value

    @property
    def cushioned(self) -> Reals:
        """With an allowance for the peaks that the pool doesn't hold."""
        return self.largest + CUSHION_SPREADS * self.spread


def survey(
    interval: Interval,
    rows: Rows,
    sets: Sets,
    urgency: Reals,
    seeds: Seeds | None,
    rng: np.random.Generator,
) -> tuple[Probes, Misses]:
    """Start from the rows' own directions, then add points where the misses look largest."""
    pool = _Pool(interval, rows, sets)
    first = leaders(rows.slopes.view(np.float64), urgency, ALIKE_TO_START, MOST_POINTS_PER_STEP)
    starts = Seeds(rows.signal[first], rows.sense[first], rows.slopes[first])
    pool.add(starts if seeds is None else starts + seeds)
    if seeds is None:
        pool.climb()
        pool.explore(rng, mirrored=True)
    pool.breed(*pool.explore(rng))
    pool.climb()
    return pool.probes, pool.misses()


class _Pool:
    """Points, and every row read at each. Single precision will do for changes from idle."""

    def __init__(self, interval: Interval, rows: Rows, sets: Sets) -> None:
        self._interval, self._rows, self._sets = interval, rows, sets
        signals, self._signal = np.unique(rows.signal, return_inverse=True)
        self._transfer = interval.flow.model.transfer[signals].astype(np.complex64)
        self._slopes = rows.slopes.view(np.float64).astype(np.float32)
        self._error_margin = interval.error.margin(rows.slopes)
        idle, is_current = interval.idle_signal[rows.signal], interval.is_current[rows.signal]
        per_idle = rows.sense / np.maximum(np.abs(idle), 1e-9)
        # A row's AC value changes by `Re(turn * change) + square * |change|^2`.
        self._turn = np.where(is_current, rows.turn, np.conj(idle) * per_idle)
        self._square = np.where(is_current, 0, per_idle / 2)
        self._best = np.full((len(rows), 3), -np.inf)
        self._best_point = np.zeros((len(rows), 2), dtype=np.int64)
        self._moments = np.zeros((len(rows), 3))
        self._batches: list[Probes] = []
        self._climbed_from = np.full(len(rows), -1)

    @property
    def probes(self) -> Probes:
        if len(self._batches) > 1:
            self._batches = [Probes.stack(self._batches)]
        return self._batches[0]

    def climb(self) -> None:
        """A step from each row's witness, unless that was taken before."""
        misses = self.misses()
        chosen = self._urgent(misses, misses.witness != self._climbed_from, ALIKE_TO_CLIMB)
        self._climbed_from[chosen] = misses.witness[chosen]
        self.breed(chosen, misses.witness[chosen])

    def explore(self, rng: np.random.Generator, mirrored: bool = False) -> tuple[Indices, Indices]:
        """A step from a random point, or from the witness's opposite: the miss is quadratic.

        Returns the rows and their new points.
        """
        misses, count = self.misses(), len(self._rows)
        jitter = HOPEFUL / 2 * rng.random(count)
        chosen = self._urgent(misses, np.ones(count, dtype=bool), ALIKE_TO_EXPLORE, jitter)
        parents = misses.witness[chosen]
        if not mirrored:
            parents = rng.integers(len(self.probes), size=len(chosen))
        return chosen, self.breed(chosen, parents, mirrored)

    def _urgent(
        self, misses: Misses, wanted: Flags, alike: float, jitter: Reals | float = 0.0
    ) -> Indices:
        urgency = (misses.reached + misses.largest - self._rows.headroom) / self._rows.room
        among = np.flatnonzero(wanted & (urgency > -HOPEFUL))
        order = (urgency + jitter)[among]
        return among[leaders(self._slopes[among], order, alike, MOST_POINTS_PER_STEP)]

    def add(self, starts: Seeds, near_v: Complexes | None = None) -> Indices:
        """Returns the new points' places in the pool."""
        interval, count = self._interval, sum(map(len, self._batches))
        new = visit(interval, self._sets, starts.signal, starts.sense, starts.direction, near_v)
        self._batches.append(new)
        solved = np.flatnonzero(np.isfinite(new.value))
        injection = (new.flexible_kva + new.error_kva)[solved].view(np.float64)
        _record(
            self._slopes @ injection.astype(np.float32).T,
            self._transfer @ (new.amps[solved] - interval.idle.amps).astype(np.complex64).T,
            count + solved,
            self._signal,
            self._turn,
            self._square,
            SLACK_CREDIT,
            self._best,
            self._best_point,
            self._moments,
        )
        return count + np.arange(len(new))

    def breed(self, chosen: Indices, parents: Indices, mirrored: bool = False) -> Indices:
        """One step up each chosen row's charge, from its parent or from that point's opposite."""
        flow, rows = self._interval.flow, self._rows[chosen]
        states = self.probes.states[parents]
        change = flow.own_signal(states, rows.signal) - self._interval.idle_signal[rows.signal]
        turn = self._turn[chosen] + 2 * self._square[chosen] * np.conj(change)
        bend = flow.turned_slopes(states, rows.signal, turn, ADJOINT_STEPS) - rows.slopes
        direction = SLACK_CREDIT * rows.slopes + (-bend if mirrored else bend)
        return self.add(Seeds(rows.signal, rows.sense, direction), states.volts)

    def misses(self) -> Misses:
        """Where no point was solved, nothing is known to be missed or reached."""
        charge, _, reached = np.nan_to_num(self._best, neginf=0.0).T
        count, total, squares = self._moments.T
        count = np.maximum(count, 1)
        return Misses(
            largest=charge - SLACK_CREDIT * reached,
            spread=np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0)),
            reached=reached - self._error_margin,
            witness=self._best_point[:, 0].copy(),
            peak=self._best_point[:, 1].copy(),
        )


@kernel(
    "void(f4[:, ::1], c8[:, ::1], i8[::1], i8[::1], c16[::1], f8[::1], f8,"
    " f8[:, ::1], i8[:, ::1], f8[:, ::1])"
)
def _record(
    linear: Singles,
    change: ComplexSingles,
    points: Indices,
    signal: Indices,
    turn: Complexes,
    square: Reals,
    credit: float,
    best: Reals,
    best_point: Indices,
    moments: Reals,
) -> None:
    """Keep each row's best charge, AC value and linear value, and the moments of its miss."""
    for row in range(len(signal)):
        total, squares = 0.0, 0.0
        charge, peak, reached = best[row]
        for k in range(len(points)):
            moved = change[signal[row], k]
            value = turn[row].real * moved.real - turn[row].imag * moved.imag
            value += square[row] * (moved.real**2 + moved.imag**2)
            missed = value - linear[row, k]
            total, squares = total + missed, squares + missed**2
            reached = max(reached, linear[row, k])
            if missed + credit * linear[row, k] > charge:
                charge, best_point[row, 0] = missed + credit * linear[row, k], points[k]
            if value > peak:
                peak, best_point[row, 1] = value, points[k]
        best[row, 0], best[row, 1], best[row, 2] = charge, peak, reached
        moments[row, 0] += len(points)
        moments[row, 1] += total
        moments[row, 2] += squares
