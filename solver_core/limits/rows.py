"""Voltage and thermal limits, linearised at the forecast."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.kernels import kernel
from solver_core.limits.interval import Interval

KEYS_PER_SIGNAL = 64
SIGNALS_PER_BATCH = 512
NEGLIGIBLE_PER_KVA = 1e-9
# A row is kept when capability and forecast error, and this much more for AC, could reach it.
AC_ALLOWANCE = 0.3


@dataclass(frozen=True)
class Rows(Table):
    """`Re(conj(slopes) . s) <= room` over flexible injections `s`, in pu or shares of a rating."""

    key: Indices  # (rows,) the same for the same limit in every interval; negative for a cut
    signal: Indices  # (rows,)
    sense: Reals  # (rows,)
    turn: Complexes  # (rows,) a thermal facet limits `Re(turn * signal)`; zero on other rows
    slopes: Complexes  # (rows, customers) the paper's `A + jB`
    headroom: Reals  # (rows,) less the forecast error; negative where idle breaks the row
    sliver: Reals  # (rows,)
    margin: Reals  # (rows,) set aside for what the linear model misses

    @cached_property
    def room(self) -> Reals:
        """What the customers share. A row that idle breaks becomes "no worse than idle"."""
        return np.maximum(self.headroom - self.margin, self.sliver)

    @cached_property
    def per_kw(self) -> Reals:
        return np.ascontiguousarray(self.slopes.real)

    def with_margin(self, margin: Reals) -> Self:
        return replace(self, margin=margin)


def landmark_rows(interval: Interval) -> Rows:
    """The rows that every design starts with. The AC search adds any other that is at fault."""
    return limit_rows(interval, np.flatnonzero(interval.flow.model.signals.is_landmark))


def limit_rows(interval: Interval, signals: Indices, only_reachable: bool = True) -> Rows:
    """Two rows for each voltage, and one for each facet of a current's polygon."""
    batches = []
    for start in range(0, max(len(signals), 1), SIGNALS_PER_BATCH):
        batch = signals[start : start + SIGNALS_PER_BATCH]
        is_current = interval.is_current[batch]
        voltages = _voltage_rows(interval, batch[~is_current])
        for rows in (voltages, _thermal_rows(interval, batch[is_current], only_reachable)):
            error_margin = interval.error.margin(rows.slopes)
            reach = (1 + AC_ALLOWANCE) * (interval.customers.reach(rows.slopes) + error_margin)
            kept = (reach > rows.headroom) | (not only_reachable)
            batches.append(replace(rows, headroom=rows.headroom - error_margin)[kept])
    return Rows.stack(batches)


def _voltage_rows(interval: Interval, signals: Indices) -> Rows:
    """Limits on the squared voltage, divided by twice the idle voltage so that they read in pu."""
    idle = interval.idle_signal[signals]
    idle_pu = np.abs(idle)
    turned = interval.flow.model.transfer[signals] * np.conj(idle / idle_pu)[:, None]
    # Only the real part of `turned @ amps_per_kva` is wanted, which takes half the work.
    slopes = (np.conj(turned).view(np.float64) @ interval.amps_per_kva.view(float).T).view(complex)
    sense = np.repeat([1.0, -1.0], len(signals))
    signal, idle_pu = np.tile(signals, 2), np.tile(idle_pu, 2)
    headroom = sense * (interval.limit(signal, sense) ** 2 - idle_pu**2) / (2 * idle_pu)
    side = (sense < 0).astype(np.int64)
    return _rows(interval, signal, side, sense, 0j * sense, np.vstack([slopes, -slopes]), headroom)


def _thermal_rows(interval: Interval, signals: Indices, only_reachable: bool) -> Rows:
    """An inner polygon of each rating's circle, or of idle's circle where that is larger.

    One corner points along active power, so that the whole rating is there at unity power factor.
    Where that polygon would leave out idle, the corner points at idle.
    """
    facets = interval.policy.line_facets
    inset = np.cos(np.pi / facets)
    transfer, idle = interval.flow.model.transfer[signals], interval.idle_signal[signals]
    if only_reachable:
        near = np.abs(idle) + (1 + AC_ALLOWANCE) * (np.abs(transfer) @ interval.swing_a) > inset
        signals, transfer, idle = signals[near], transfer[near], idle[near]
    change = transfer @ interval.amps_per_kva.T
    corner = np.angle(np.where(np.abs(idle) < inset, change[:, ::2].sum(axis=1), idle))
    turns = np.exp(-1j * (corner[:, None] + 2 * np.pi * (np.arange(facets) + 0.5) / facets))
    parts = np.stack([change.real, -change.imag], axis=1)
    slopes = (np.stack([turns.real, turns.imag], axis=2) @ parts).reshape(-1, change.shape[1])
    signal, side = np.repeat(signals, facets), np.tile(np.arange(facets), len(signals))
    sense = np.ones(len(signal))
    headroom = interval.limit(signal, sense, True) - (turns * idle[:, None]).real.ravel()
    return _rows(interval, signal, side, sense, turns.ravel(), slopes.view(complex), headroom)


def _rows(
    interval: Interval,
    signal: Indices,
    side: Indices,
    sense: Reals,
    turn: Complexes,
    slopes: Complexes,
    headroom: Reals,
) -> Rows:
    """The forecast error is yet to be taken from the headroom."""
    return Rows(
        key=signal * KEYS_PER_SIGNAL + side,
        signal=signal,
        sense=sense,
        turn=turn,
        slopes=without_noise(slopes),
        headroom=headroom,
        sliver=interval.sliver(signal),
        margin=np.zeros(len(signal)),
    )


def without_noise(slopes: Complexes) -> Complexes:
    """Zero, in place, what is only rounding error: it would cut a polygon at a random angle."""
    _zero_negligible(slopes.view(np.float64))
    return slopes


@kernel("void(f8[:, ::1])")
def _zero_negligible(parts: Reals) -> None:
    for row in range(len(parts)):
        for i in range(parts.shape[1]):
            parts[row, i] = 0.0 if abs(parts[row, i]) < NEGLIGIBLE_PER_KVA else parts[row, i]
