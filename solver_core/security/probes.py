"""Points of the sets solved with AC power flow, each aimed at one limit, and climbing from them."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.envelopes.sets import Sets
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.network.powerflow import States

MAX_CLIMBS = 8
ADJOINT_STEPS = 2
TOLERANCE_PU = 1e-6  # on the last step; what is left after it is a tenth of that


@dataclass(frozen=True)
class Probes(Table):
    signal: Indices
    sense: Reals
    turn: Complexes  # zero, unless the aim is a thermal facet: `Re(turn * signal)`
    direction: Complexes  # (probes, customers) along which this point is the furthest
    flexible_kva: Complexes  # (probes, customers)
    error_kva: Complexes  # (probes, customers) or one column of zeros, like `error_amps`
    volts: Complexes  # (probes, ports)
    amps: Complexes  # (probes, ports)
    error_amps: Complexes  # (probes, ports) what the same error alone adds to idle's
    value: Reals  # `sense * |signal|` or the facet's; infinite where the power flow fails
    at_idle: Reals
    excess: Reals  # over what is allowed

    @property
    def limit_number(self) -> Indices:
        return number_limits(self.signal, self.sense)

    @property
    def states(self) -> States:
        return States(self.volts, self.amps, np.isfinite(self.value))


def number_limits(signal: Indices, sense: Reals) -> Indices:
    return 2 * signal + (sense > 0)


def visit(
    interval: Interval,
    sets: Sets,
    signal: Indices,
    sense: Reals,
    direction: Complexes,
    near_v: Complexes | None = None,
) -> Probes:
    """Move every set, and the forecast error, as far as it goes along each direction."""
    point = direction, sets.furthest(direction), interval.error.worst(direction)
    return _solve(interval, (signal, sense, np.zeros(len(signal), complex)), point, near_v)


def aim(
    interval: Interval, probes: Probes, signal: Indices, sense: Reals, turn: Complexes | None = None
) -> Probes:
    """The same points, judged against other limits."""
    target = signal, sense, np.zeros(len(signal), complex) if turn is None else turn
    point = probes.direction, probes.flexible_kva, probes.error_kva
    return _judge(interval, target, point, probes.states, probes.error_amps)


def slopes_at(interval: Interval, probes: Probes, states: States, steps: int) -> Complexes:
    """(probes, customers) the slope of what each probe is aimed at, at these operating points."""
    outward = probes.sense * np.exp(-1j * np.angle(interval.flow.own_signal(states, probes.signal)))
    turn = np.where(probes.turn == 0, outward, probes.turn)
    return interval.flow.turned_slopes(states, probes.signal, turn, steps)


def linear_slopes(interval: Interval, probes: Probes) -> Complexes:
    return slopes_at(interval, probes, interval.idle[np.zeros(len(probes), np.int64)], steps=6)


def crest(interval: Interval, starts: Probes, ends: Probes, gain: Reals, rise: Reals) -> Probes:
    """The highest point of each step, where the slope promised `gain` and the step gave `rise`.

    Where a limit bends downward, its worst point lies inside the sets and not at a corner.
    """
    part = np.clip(gain / np.maximum(2 * (gain - rise), 1e-300), 0, 1)[:, None]
    flexible_kva, error_kva, volts = (
        start + part * (end - start)
        for start, end in (
            (starts.flexible_kva, ends.flexible_kva),
            (starts.error_kva, ends.error_kva),
            (starts.volts, ends.volts),
        )
    )
    point = ends.direction, flexible_kva, error_kva
    return _solve(interval, (ends.signal, ends.sense, ends.turn), point, volts)


def climb(interval: Interval, sets: Sets, probes: Probes, cushion: float = 0.0) -> Probes:
    """Follow each aim's AC slope while that gains and could still matter. Returns the peaks.

    A `cushion` adds that share of the AC curvature to the excess, for the peaks that aren't found.
    """
    linear = linear_slopes(interval, probes) if cushion else np.zeros_like(probes.direction)

    def cushioned(points: Probes, linear: Complexes) -> Probes:
        if not cushion:
            return points
        missed = points.value - points.at_idle - along(linear, points.flexible_kva)
        return replace(points, excess=points.excess + cushion * np.maximum(missed, 0))

    probes, ended = cushioned(probes, linear), []
    hopeful = np.isfinite(probes.value)
    for _ in range(MAX_CLIMBS):
        ended.append(probes[~hopeful])
        probes, linear = probes[hopeful], linear[hopeful]
        if not len(probes):
            break
        slopes = slopes_at(interval, probes, probes.states, ADJOINT_STEPS)
        slopes += cushion * (slopes - linear)
        flexible_kva, error_kva = sets.furthest(slopes), interval.error.worst(slopes)
        gain = along(slopes, flexible_kva + error_kva - probes.flexible_kva - probes.error_kva)
        worth = gain > interval.sliver(probes.signal) / 10
        ended.append(probes[~worth])
        probes, linear, gain = probes[worth], linear[worth], gain[worth]
        point = slopes[worth], flexible_kva[worth], error_kva[worth]
        moved = _solve(interval, (probes.signal, probes.sense, probes.turn), point, probes.volts)
        rise = (1 + cushion) * (moved.value - probes.value)
        rise -= cushion * along(linear, moved.flexible_kva + moved.error_kva)
        rise += cushion * along(linear, probes.flexible_kva + probes.error_kva)
        over = np.flatnonzero(rise < gain / 2)
        moved.put(over, crest(interval, probes[over], moved[over], gain[over], rise[over]))
        moved = cushioned(moved, linear)
        # An error that makes idle worse too can lower the excess; both points are kept then.
        ended.append(probes[moved.excess <= probes.excess])
        could_add = 3 * np.where(rise < gain / 2, np.abs(moved.value - probes.value), gain)
        sliver = interval.sliver(moved.signal)
        hopeful = (could_add > sliver / 4) & (moved.excess + could_add > -5 * sliver)
        probes, hopeful = moved, hopeful & np.isfinite(moved.value)
    return Probes.stack([*ended, probes])


def _solve(
    interval: Interval,
    target: tuple[Indices, Reals, Complexes],
    point: tuple[Complexes, Complexes, Complexes],
    near_v: Complexes | None,
) -> Probes:
    _, flexible_kva, error_kva = point
    flow, fixed_kva = interval.flow, interval.customers.fixed_kva + error_kva
    states = flow.solve(fixed_kva + flexible_kva, near_v, TOLERANCE_PU)
    if not interval.error.possible:
        return _judge(interval, target, point, states, np.zeros_like(error_kva))
    idle = flow.solve(fixed_kva, interval.idle.volts, TOLERANCE_PU)
    states = replace(states, converged=states.converged & idle.converged)
    return _judge(interval, target, point, states, idle.amps - interval.idle.amps)


def _judge(
    interval: Interval,
    target: tuple[Indices, Reals, Complexes],
    point: tuple[Complexes, Complexes, Complexes],
    states: States,
    error_amps: Complexes,
) -> Probes:
    signal, sense, turn = target
    idle = interval.idle_signal[signal]
    if interval.error.possible:
        idle = idle + interval.flow.own_change(error_amps, signal)
    value, at_idle = (
        np.where(turn == 0, sense * np.abs(reading), (turn * reading).real)
        for reading in (interval.flow.own_signal(states, signal), idle)
    )
    value[~states.converged] = np.inf
    excess = value - interval.allowed(signal, sense, at_idle, turn != 0)
    return Probes(*target, *point, states.volts, states.amps, error_amps, value, at_idle, excess)
