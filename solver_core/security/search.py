"""Searching the sets, and the forecast error, for the worst AC point of every limit.

A *probe* climbs one limit: it moves every set to its furthest point along the limit's slope, solves
the power flow there, takes the slope again, and repeats. This is a search, not a proof.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.envelopes.sets import Sets
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.rows import Rows
from solver_core.limits.sharing import leaders
from solver_core.network.powerflow import States

MAX_CLIMBS = 6
ADJOINT_STEPS = 2
TOLERANCE_PU = 1e-7
ALIKE = 0.9995
# What AC could add to a row, as a share of the most that its customers could move it.
CURVATURE = 0.2
# Limits that some other probe's point brings this near, in slivers, get a probe of their own.
NEAR_SLIVERS = 25
SIGNALS_PER_SWEEP = 2048
STATS = []


@dataclass(frozen=True)
class Probes:
    """A limit each, and the worst point found for it."""

    signal: Indices
    sense: Reals
    flexible_kva: Complexes  # (probes, customers)
    error_kva: Complexes  # (probes, customers)
    volts: Complexes  # (probes, ports)
    amps: Complexes  # (probes, ports)
    idle_amps: Complexes  # (probes, ports) with the same error and no flexibility
    value: Reals  # `sense * |signal|`; infinite where the power flow fails
    at_idle: Reals
    excess: Reals  # over what is allowed

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, chosen: Indices | Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def _take_from(self, other: Self, theirs: Flags, mine: Indices) -> None:
        for field in fields(self):
            getattr(self, field.name)[mine] = getattr(other, field.name)[theirs]


@dataclass(frozen=True)
class Findings:
    probes: Probes
    extremes: Reals  # highest voltage, lowest voltage, highest loading

    @property
    def secure(self) -> bool:
        return not (self.probes.excess > 0).any()


def search(interval: Interval, rows: Rows, sets: Sets) -> Findings:
    """Probe the rows near their bounds. If they hold, check every node and branch as well."""
    probes = _climb(interval, sets, _first_probes(interval, rows, sets))
    landmarks = np.unique(rows.signal)
    probed = probes.signal * 2 + (probes.sense > 0)
    for signals in (landmarks, np.arange(len(interval.is_current))):
        near, extremes = _sweep(interval, probes, signals)
        near = near[~np.isin(near.signal * 2 + (near.sense > 0), probed) | (near.excess > 0)]
        known = np.full(2 * len(interval.is_current), -np.inf)
        np.maximum.at(known, probes.signal * 2 + (probes.sense > 0), probes.excess)
        near = near[near.excess > known[near.signal * 2 + (near.sense > 0)] + 1e-6]
        STATS.append((len(probes), len(near)))
        probes += _climb(interval, sets, near)
        probed = probes.signal * 2 + (probes.sense > 0)
        if (probes.excess > 0).any():
            break
    return Findings(probes, _extremes(interval, probes, extremes))


def _first_probes(interval: Interval, rows: Rows, sets: Sets) -> Probes:
    """One for each group of like rows that a cheap bound doesn't clear."""
    size_kva = np.abs(sets.polygons.corners).max(axis=1)
    for polytope in sets.polytopes.values():
        size_kva[polytope.members] = np.hypot(*polytope.sides.max(axis=0).reshape(-1, 2).T)
    swing = np.abs(rows.slopes) @ size_kva + interval.error.margin(rows.slopes)
    at_most = sets.reach_at_most(rows.slopes) + CURVATURE * swing
    near = np.flatnonzero(at_most > rows.headroom - rows.sliver)
    directions = rows.slopes[near].view(np.float64)
    chosen = near[leaders(directions, (at_most / rows.room)[near], ALIKE, len(near))]
    signal, sense, slopes = rows.signal[chosen], rows.sense[chosen], rows.slopes[chosen]

    # Everyone exporting and everyone importing are tried whatever the rows say.
    everyone = np.outer([1, -1], np.ones(slopes.shape[1], dtype=complex))
    voltage = np.abs(interval.idle_signal[~interval.is_current])
    signal, sense = np.r_[signal, voltage.argmax(), voltage.argmin()], np.r_[sense, 1.0, -1.0]
    slopes = np.vstack([slopes, everyone])
    return evaluate(interval, signal, sense, sets.furthest(slopes), interval.error.worst(slopes))


def evaluate(
    interval: Interval,
    signal: Indices,
    sense: Reals,
    flexible_kva: Complexes,
    error_kva: Complexes,
    near_v: Complexes | None = None,
) -> Probes:
    flow, idle = interval.flow, interval.idle
    fixed_kva = interval.customers.fixed_kva + error_kva
    states = flow.solve(fixed_kva + flexible_kva, near_v, TOLERANCE_PU)
    if interval.error.possible:
        idle = flow.solve(fixed_kva, idle.volts, TOLERANCE_PU)
    else:
        idle = idle[np.zeros(len(signal), dtype=np.int64)]
    value, at_idle = (sense * np.abs(flow.own_signal(s, signal)) for s in (states, idle))
    value[~(states.converged & idle.converged)] = np.inf
    excess = value - interval.allowed(signal, sense, at_idle)
    return Probes(
        signal,
        sense,
        flexible_kva,
        error_kva,
        states.volts,
        states.amps,
        idle.amps,
        value,
        at_idle,
        excess,
    )


def _climb(interval: Interval, sets: Sets, probes: Probes) -> Probes:
    """Move each probe uphill, in place, while it gains and could still matter."""
    going = np.flatnonzero(np.isfinite(probes.value))
    for _ in range(MAX_CLIMBS):
        if not len(going):
            break
        now = probes[going]
        states = States(now.volts, now.amps, np.ones(len(now), dtype=bool))
        slopes = interval.flow.own_slopes(states, now.signal, now.sense, ADJOINT_STEPS)
        flexible_kva, error_kva = sets.furthest(slopes), interval.error.worst(slopes)
        gain = along(slopes, flexible_kva + error_kva - now.flexible_kva - now.error_kva)
        sliver = interval.sliver(now.signal)
        worth = np.flatnonzero((gain > sliver / 20) & (now.excess + 4 * gain > -10 * sliver))
        STATS.append(("climb", len(going), len(worth)))
        going, now = going[worth], now[worth]
        moved = evaluate(
            interval, now.signal, now.sense, flexible_kva[worth], error_kva[worth], now.volts
        )
        better = moved.excess > now.excess
        probes._take_from(moved, better, going[better])
        going = going[better & np.isfinite(moved.value)]
    return probes


def _sweep(interval: Interval, probes: Probes, signals: Indices) -> tuple[Probes, Reals]:
    """Read these signals at every probe's point. Returns probes for those near a limit."""
    flow = interval.flow
    probes = probes[np.isfinite(probes.value)]
    if not len(probes):
        return probes, np.array([-np.inf, np.inf, 0.0])
    amps = (probes.amps - interval.idle.amps).astype(np.complex64)
    idle_amps = (probes.idle_amps - interval.idle.amps).astype(np.complex64)
    found, extremes = [], np.array([-np.inf, np.inf, 0.0])
    for start in range(0, len(signals), SIGNALS_PER_SWEEP):
        batch = signals[start : start + SIGNALS_PER_SWEEP]
        transfer = flow.model.transfer[batch].astype(np.complex64)
        forecast = interval.idle_signal[batch, None].astype(np.complex64)
        size = np.abs(transfer @ amps.T + forecast)
        at_idle = np.abs(transfer @ idle_amps.T + forecast if interval.error.possible else forecast)
        is_current = interval.is_current[batch]
        high, low = size.max(axis=1), size.min(axis=1)
        extremes[0] = high[~is_current].max(initial=extremes[0])
        extremes[1] = low[~is_current].min(initial=extremes[1])
        extremes[2] = high[is_current].max(initial=extremes[2])
        for sign, worst in ((1.0, high), (-1.0, low)):
            sense, band = np.full(len(batch), sign), NEAR_SLIVERS * interval.sliver(batch)
            near = sign * worst > interval.limit(batch, sense) - band
            near = np.flatnonzero(near & ~(is_current & (sign < 0)))
            allowed = interval.allowed(batch[near, None], sense[near, None], sign * at_idle[near])
            found.append((batch[near], sense[near], (sign * size[near] - allowed).argmax(axis=1)))
    signal, sense, point = (
        (np.concatenate(parts) for parts in zip(*found, strict=True))
        if found
        else (signals, np.zeros(0), signals)
    )
    at = probes[point]
    return evaluate(interval, signal, sense, at.flexible_kva, at.error_kva, at.volts), extremes


def _extremes(interval: Interval, probes: Probes, swept: Reals) -> Reals:
    is_current, value = interval.is_current[probes.signal], probes.value
    return np.array(
        [
            value[~is_current & (probes.sense > 0)].max(initial=swept[0]),
            -value[probes.sense < 0].max(initial=-swept[1]),
            value[is_current].max(initial=swept[2]),
        ]
    )
