"""The worst AC value of every node and conductor, over a design's sets and the forecast error.

The design's own search stops once it knows the answer is "insecure". This one goes on: every limit
climbs its AC slope from the worst point found so far, and every limit is read at every point.
It is a search, so a violation that it reports is real, and the true one may be larger.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.envelopes.sets import Sets
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.clustering import representatives
from solver_core.network.powerflow import States
from solver_core.studies.boxes import box_sets
from solver_core.studies.solver import Probes, aim, climb, sweep, visit

ROUNDS = 4
ADJOINT_STEPS = 2
# Limits whose sensitivities have a larger cosine share a point.
ALIKE, MOST_POINTS = 0.9999, 1500
# A cohort's facet has many local peaks, so the limits nearest to breaking start again at random.
RESTARTED_LIMITS, RESTARTS = 40, 10
LIMITS_PER_BATCH = 4096
NOTABLE_SLIVERS = 0.05  # a limit that gains less than this has stopped climbing


@dataclass(frozen=True)
class Audit:
    """One entry for each limit: both ends of every voltage, and the top of every current."""

    signal: Indices
    sense: Reals
    size: Reals  # at its worst point: per unit, or the share of the rating
    excess: Reals  # over the limit, or over idle where idle is beyond it; negative inside
    culprits: Complexes  # (some, customers) directions to the points that break limits most
    unsolved_points: int  # where the power flow has no solution

    @property
    def secure(self) -> bool:
        return not self.unsolved_points and not (self.excess > 0).any()


def audit(interval: OperatingPoint, sets: Sets, rng: np.random.Generator) -> Audit:
    worst = _Worst(interval, sets)
    worst.add(_first_points(interval, sets))
    for _ in range(ROUNDS):
        worst.step_up()
    worst.restart(rng)
    worst.step_up()
    return worst.findings()


def reach(interval: OperatingPoint, sets: Sets, directions: Complexes) -> Probes:
    """The furthest point along each direction, solved but aimed at no limit in particular."""
    count = len(directions)
    return visit(interval, sets, np.zeros(count, dtype=np.int64), np.ones(count), directions)


def within_limits(interval: OperatingPoint, points: Probes) -> bool:
    if not np.isfinite(points.value).all():
        return False
    slivers = sweep(interval, points, np.arange(len(interval.is_current)))[3]
    return bool((slivers <= 0).all())


def _first_points(interval: OperatingPoint, sets: Sets) -> Probes:
    """Everyone together, each voltage up and down, and each current four ways round its circle."""
    flow, count = interval.flow, len(interval.customers.ids)
    signal = np.flatnonzero(flow.model.signals.is_landmark)
    along = np.exp(-1j * np.angle(interval.idle_signal[signal]))
    currents = interval.is_current[signal]
    signal, turn = np.r_[signal, signal[currents]], np.r_[along, 1j * along[currents]]
    idle = interval.idle[np.zeros(len(signal), dtype=np.int64)]
    sensitivities = flow.turned_slopes(idle, signal, turn, ADJOINT_STEPS)
    chosen = representatives(
        sensitivities.view(np.float64), np.zeros(len(sensitivities)), ALIKE, MOST_POINTS
    )
    signal, sensitivities = (
        np.tile(signal[chosen], 2),
        np.vstack([sensitivities[chosen], -sensitivities[chosen]]),
    )
    sense = np.where(interval.is_current[signal], 1.0, np.repeat([1.0, -1.0], len(chosen)))
    starts = visit(interval, sets, signal, sense, sensitivities)
    # A current peaks both on export and on import. Each takes a step before one is preferred.
    stepped = flow.own_slopes(starts.states, signal, sense, ADJOINT_STEPS)
    together = np.outer(np.exp(2j * np.pi * np.arange(8) / 8), np.ones(count))
    return starts + reach(interval, sets, np.vstack([together, stepped]))


class _Worst:
    """The points solved so far, and each limit's worst among them."""

    def __init__(self, interval: OperatingPoint, sets: Sets) -> None:
        self._interval, self._sets = interval, sets
        self._signals = np.arange(len(interval.is_current))
        # Idle comes first, so that every limit has a solved point whatever the sets do.
        nobody = np.zeros((2, len(interval.customers.ids)))
        self._points = reach(interval, box_sets(nobody), nobody[:1].astype(complex))
        found = sweep(interval, self._points, self._signals)
        self._signal, self._sense, self._point, self._slivers = found
        self._moved = np.zeros(len(self._signal), dtype=bool)
        self._unsolved: list[Complexes] = []

    def add(self, new: Probes) -> None:
        solved = np.isfinite(new.value)
        self._unsolved += list(new.direction[~solved])
        if solved.any():
            _, _, point, slivers = sweep(self._interval, new[solved], self._signals)
            worse = slivers > self._slivers
            self._moved |= slivers > self._slivers + NOTABLE_SLIVERS
            self._point[worse] = len(self._points) + point[worse]
            self._slivers[worse] = slivers[worse]
            self._points += new[solved]

    def step_up(self) -> None:
        """One step for each limit that has had a new worst point since its last step."""
        limits = np.flatnonzero(self._moved)
        self._moved[:] = False
        if len(limits):
            sensitivities = np.vstack([self._slopes(batch) for batch in _batches(limits)])
            chosen = representatives(
                sensitivities.view(np.float64), self._slivers[limits], ALIKE, MOST_POINTS
            )
            self.add(reach(self._interval, self._sets, sensitivities[chosen]))

    def restart(self, rng: np.random.Generator) -> None:
        nearest = np.argsort(-self._slivers)[:LIMITS_PER_BATCH]
        sensitivities = self._slopes(nearest).view(np.float64)
        limits = nearest[
            representatives(sensitivities, self._slivers[nearest], ALIKE, RESTARTED_LIMITS)
        ]
        limits = np.repeat(limits, RESTARTS)
        starts = self._points[rng.integers(len(self._points), size=len(limits))]
        starts = aim(self._interval, starts, self._signal[limits], self._sense[limits])
        self.add(climb(self._interval, self._sets, starts))

    def findings(self) -> Audit:
        flow, limits = self._interval.flow, np.arange(len(self._signal))
        values = [flow.own_signal(self._states(b), self._signal[b]) for b in _batches(limits)]
        broken = np.argsort(-self._slivers)[: (self._slivers > 0).sum()]
        points = list(dict.fromkeys(self._point[broken].tolist()))
        culprits = [*self._points.direction[points[:RESTARTED_LIMITS]], *self._unsolved[:RESTARTS]]
        return Audit(
            signal=self._signal,
            sense=self._sense,
            size=np.abs(np.concatenate(values)),
            excess=self._slivers * self._interval.min_headroom(self._signal),
            culprits=np.reshape(culprits, (-1, len(self._interval.customers.ids))),
            unsolved_points=len(self._unsolved),
        )

    def _states(self, limits: Indices) -> States:
        return self._points.states[self._point[limits]]

    def _slopes(self, limits: Indices) -> Complexes:
        signal, sense = self._signal[limits], self._sense[limits]
        return self._interval.flow.own_slopes(self._states(limits), signal, sense, ADJOINT_STEPS)


def _batches(limits: Indices) -> list[Indices]:
    return np.array_split(limits, -(-len(limits) // LIMITS_PER_BATCH))
