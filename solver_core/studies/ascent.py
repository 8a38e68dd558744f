"""The extremes that AC power flow really reaches, over a design's sets and the disturbances.

An *ascent* goes to the sets' support point along one quantity's sensitivities, solves the power
flow, takes the sensitivities there, and goes on while it gains. It finds a local peak, so a
violation that it reports is real, and the true one may be larger. No design rests on it: it
measures sets that have no proof, and tests the proof's bounds from below.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table, as_pairs
from solver_core.envelopes.sets import Sets
from solver_core.limits.clustering import representatives
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.powerflow import States
from solver_core.proof.injections import Injections
from solver_core.proof.stress import Allowed, allowed_magnitudes

# None of these bears on a design's safety or range. They trade the audit's sharpness for its speed.
MAX_STEPS = 6  # Sensitivities turn by a few degrees over the sets, so most ascents end in three
ALIKE = 0.9999  # Sensitivities with a larger cosine, under a degree apart, share an ascent
MAX_ASCENTS = 1500  # Enough for each distinct limit of a hundred customers; the nearest go first
RESTARTED_LIMITS, RESTARTS = 40, 10  # A cohort's facet has many peaks, so the nearest try again
TOLERANCE_PU = 1e-10  # Of the power flow: far below the least headroom that a design leaves
POINTS_PER_BATCH = 64  # Reading 25,000 quantities at this many points takes 26 MB
WORST_KEPT = 16  # Points of each kind: more would be near copies of these

Kind = Literal["under_voltage", "over_voltage", "overload"]


@dataclass(frozen=True)
class Aims(Table):
    """Each picks a point of any sets, and the disturbances that raise `Re(turn * quantity)`."""

    quantity: Indices
    sense: Reals  # 1 to raise the magnitude, and -1 to lower it
    turn: Complexes
    direction: Complexes  # (aims, customers) the sensitivities of `Re(turn * quantity)`


@dataclass(frozen=True)
class Audit:
    """What was reached. Arrays are (quantities,), in per unit or shares of a rating."""

    low: Reals  # the least magnitude; the base case's if no point could be solved
    high: Reals
    allowed: Allowed
    worst_kva: dict[Kind, Complexes]  # (points, customers) flexible power, the worst first
    culprits: Aims  # lead to the points that break limits most, and to some with no solution
    unsolved_points: int  # where the power flow has no solution

    @property
    def excess(self) -> Reals:
        """Over what is allowed, at either end. It is negative inside."""
        return np.maximum(self.allowed.low - self.low, self.high - self.allowed.high)

    @property
    def secure(self) -> bool:
        return not self.unsolved_points and not (self.excess > 0).any()


@dataclass(frozen=True)
class _Peaks:
    """Where some ascents ended, and the steps that had no solution."""

    aims: Aims
    flexible_kva: Complexes
    states: States
    size: Reals  # of each one's own quantity
    unsolved: Aims


def audit(point: OperatingPoint, sets: Sets, rng: np.random.Generator) -> Audit:
    """Ascend towards every principal limit, and read every quantity where the ascents end."""
    allowed = allowed_magnitudes(point)
    first = _ascend(point, sets, _first_aims(point, allowed))
    again = _ascend(point, sets, _restarts(point, allowed, first, rng))
    flexible_kva = np.vstack([first.flexible_kva, again.flexible_kva])
    low, high, excess = read_all(point, allowed, first.states + again.states)

    worst = np.argsort(-excess, axis=0, kind="stable")[:WORST_KEPT]
    broken = np.unique(worst[np.take_along_axis(excess, worst, axis=0) > 0])
    unsolved = first.unsolved + again.unsolved
    return Audit(
        low=low,
        high=high,
        allowed=allowed,
        worst_kva={kind: flexible_kva[worst[:, k]] for k, kind in enumerate(get_args(Kind))},
        culprits=(first.aims + again.aims)[broken] + unsolved[:WORST_KEPT],
        unsolved_points=len(unsolved),
    )


def visit(point: OperatingPoint, sets: Sets, aims: Aims) -> tuple[Complexes, States]:
    """Each aim's (aims, customers) support point, and its power flow with the disturbances."""
    flexible_kva, error_kva = Injections(point, sets).worst(aims.direction)
    towards = aims.quantity, aims.turn, aims.direction
    return flexible_kva, point.solve_disturbed(*towards, flexible_kva, TOLERANCE_PU, error_kva)


def read_all(point: OperatingPoint, allowed: Allowed, states: States) -> tuple[Reals, Reals, Reals]:
    """Every quantity's least and greatest magnitude, and (points, kinds) each point's excess."""
    is_current, excess = point.monitored.is_current, np.empty((len(states), 3))
    if not len(states):
        return np.abs(point.base_values), np.abs(point.base_values), excess
    low, high = np.full(len(is_current), np.inf), np.zeros(len(is_current))
    for start in range(0, len(states), POINTS_PER_BATCH):
        batch = slice(start, start + POINTS_PER_BATCH)
        sizes = np.abs(point.flow.values(states[batch]))
        low, high = np.minimum(low, sizes.min(axis=0)), np.maximum(high, sizes.max(axis=0))
        over = sizes - allowed.high
        for k, kind in enumerate((allowed.low - sizes, over[:, ~is_current], over[:, is_current])):
            excess[batch, k] = kind.max(axis=1, initial=-np.inf)
    return low, high, excess


def _ascend(point: OperatingPoint, sets: Sets, aims: Aims) -> _Peaks:
    flexible_kva, states = visit(point, sets, aims)
    unsolved, solved = aims[~states.converged], states.converged
    aims, flexible_kva, states = aims[solved], flexible_kva[solved], states[solved]
    size, going = np.abs(_own_values(point, states, aims.quantity)), np.arange(len(aims))
    for _ in range(MAX_STEPS):
        if not len(going):
            break
        onward = _aimed_from(point, states[going], aims.quantity[going], aims.sense[going])
        next_kva, reached = visit(point, sets, onward)
        unsolved += onward[~reached.converged]
        next_size = np.abs(_own_values(point, reached, onward.quantity))
        gains = reached.converged & (onward.sense * (next_size - size[going]) > TOLERANCE_PU)
        going = going[gains]
        aims.put(going, onward[gains])
        states.put(going, reached[gains])
        flexible_kva[going], size[going] = next_kva[gains], next_size[gains]
    return _Peaks(aims, flexible_kva, states, size, unsolved)


def _first_aims(point: OperatingPoint, allowed: Allowed) -> Aims:
    """From the base case: each voltage up and down, and each current four ways round its circle."""
    principal, is_current = point.model.interpolation.principal, point.monitored.is_current
    currents = principal[is_current[principal]]
    quantity = np.r_[principal, principal, currents, currents]
    way = np.repeat([1, -1, 1j, -1j], [len(principal)] * 2 + [len(currents)] * 2)
    turn = way * np.exp(-1j * np.angle(point.base_values[quantity]))
    sense = np.where(is_current[quantity], 1.0, way.real)
    aims = Aims(quantity, sense, turn, point.sensitivities(quantity, turn))
    at_capability = (turn * point.base_values[quantity]).real
    at_capability += point.customers.support(aims.direction)
    return aims[_nearest(point, allowed, aims, sense * at_capability, MAX_ASCENTS)]


def _restarts(
    point: OperatingPoint, allowed: Allowed, peaks: _Peaks, rng: np.random.Generator
) -> Aims:
    """The limits that came nearest to breaking, each from other ascents' peaks, drawn at random."""
    if not len(peaks.aims):
        return peaks.aims
    nearest = _nearest(point, allowed, peaks.aims, peaks.size, RESTARTED_LIMITS)
    aims = peaks.aims[np.repeat(nearest, RESTARTS)]
    starts = peaks.states[rng.integers(len(peaks.states), size=len(aims))]
    return _aimed_from(point, starts, aims.quantity, aims.sense)


def _nearest(
    point: OperatingPoint, allowed: Allowed, aims: Aims, size: Reals, most: int
) -> Indices:
    """Unlike aims, those first whose `size` is furthest past its limit."""
    limit = np.where(aims.sense > 0, allowed.high[aims.quantity], allowed.low[aims.quantity])
    excess = aims.sense * (size - limit) / point.min_headroom[aims.quantity]
    return representatives(as_pairs(aims.direction), excess, ALIKE, most)


def _aimed_from(point: OperatingPoint, states: States, quantity: Indices, sense: Reals) -> Aims:
    turn = sense * np.exp(-1j * np.angle(_own_values(point, states, quantity)))
    return Aims(quantity, sense, turn, point.flow.sensitivities(states, quantity, turn))


def _own_values(point: OperatingPoint, states: States, quantity: Indices) -> Complexes:
    """(points,) one quantity at each point."""
    values: Complexes = point.flow.values(states, quantity).diagonal()
    return values
