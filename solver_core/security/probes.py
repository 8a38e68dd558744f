"""Points of the sets solved with AC power flow, each aimed at one limit, and climbing from them."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.envelopes.sets import Sets
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.network.powerflow import States

MAX_CLIMBS = 8
ADJOINT_STEPS = 2
TOLERANCE_PU = 2e-7


@dataclass(frozen=True)
class Probes(Table):
    signal: Indices
    sense: Reals
    direction: Complexes  # (probes, customers) along which this point is the furthest
    flexible_kva: Complexes  # (probes, customers)
    error_kva: Complexes  # (probes, customers)
    volts: Complexes  # (probes, ports)
    amps: Complexes  # (probes, ports)
    idle_amps: Complexes  # (probes, ports) with the same error and no flexibility
    value: Reals  # `sense * |signal|`; infinite where the power flow fails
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
    point = sets.furthest(direction), interval.error.worst(direction)
    return _solve(interval, signal, sense, direction, *point, near_v)


def aim(interval: Interval, probes: Probes, signal: Indices, sense: Reals) -> Probes:
    """The same points, judged against other limits."""
    idle = States(probes.volts, probes.idle_amps, probes.states.converged)
    return _judge(
        interval,
        signal,
        sense,
        (probes.direction, probes.flexible_kva, probes.error_kva),
        probes.states,
        idle,
    )


def climb(interval: Interval, sets: Sets, probes: Probes) -> Probes:
    """Follow each limit's AC slope while that gains and could still matter.

    Returns the last point of each climb, which is its highest.
    """
    ended = []
    for _ in range(MAX_CLIMBS):
        solved = np.isfinite(probes.value)
        ended.append(probes[~solved])
        probes = probes[solved]
        if not len(probes):
            break
        slopes = interval.flow.own_slopes(probes.states, probes.signal, probes.sense, ADJOINT_STEPS)
        flexible_kva, error_kva = sets.furthest(slopes), interval.error.worst(slopes)
        gain = along(slopes, flexible_kva + error_kva - probes.flexible_kva - probes.error_kva)
        sliver = interval.sliver(probes.signal)
        worth = gain > sliver / 10
        ended.append(probes[~worth])
        probes, gain, sliver = probes[worth], gain[worth], sliver[worth]
        point = slopes[worth], flexible_kva[worth], error_kva[worth]
        moved = _solve(interval, probes.signal, probes.sense, *point, probes.volts)
        better = moved.excess > probes.excess
        hopeful = better & (moved.excess + 3 * gain > -5 * sliver)
        ended += [probes[~better], moved[better & ~hopeful]]
        probes = moved[hopeful]
    return Probes.stack([*ended, probes])


def _solve(
    interval: Interval,
    signal: Indices,
    sense: Reals,
    direction: Complexes,
    flexible_kva: Complexes,
    error_kva: Complexes,
    near_v: Complexes | None,
) -> Probes:
    flow, fixed_kva = interval.flow, interval.customers.fixed_kva + error_kva
    states = flow.solve(fixed_kva + flexible_kva, near_v, TOLERANCE_PU)
    if interval.error.possible:
        idle = flow.solve(fixed_kva, interval.idle.volts, TOLERANCE_PU)
    else:
        idle = interval.idle[np.zeros(len(signal), dtype=np.int64)]
    return _judge(interval, signal, sense, (direction, flexible_kva, error_kva), states, idle)


def _judge(
    interval: Interval,
    signal: Indices,
    sense: Reals,
    point: tuple[Complexes, Complexes, Complexes],
    states: States,
    idle: States,
) -> Probes:
    value, at_idle = (sense * np.abs(interval.flow.own_signal(s, signal)) for s in (states, idle))
    value[~(states.converged & idle.converged)] = np.inf
    excess = value - interval.allowed(signal, sense, at_idle)
    return Probes(
        signal, sense, *point, states.volts, states.amps, idle.amps, value, at_idle, excess
    )
