"""Voltage and thermal limits as linear constraints on the customers' flexible power."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals, Table, as_pairs
from solver_core.customers import SIGNS
from solver_core.kernels import kernel
from solver_core.limits.half_planes import HalfPlanes, current_sides, voltage_tangents
from solver_core.limits.operating_point import OperatingPoint

ENTRIES_PER_BATCH = 500_000  # Speed. Keeps a large feeder's unreachable constraints out of memory
NEGLIGIBLE_PER_KVA = 1e-9  # Range. Smaller sensitivities are rounding error, with random signs


@dataclass(frozen=True)
class Constraints(Table):
    """`Re(conj(sensitivities) . s) <= usable_headroom` over the flexible injections `s`.

    They are in per unit, or in shares of a rating.
    """

    key: Indices  # of its half-plane
    quantity: Indices
    turn: Complexes
    sensitivities: Complexes  # (constraints, customers) the paper's `A + jB`
    per_limit_kw: Reals  # (constraints, 2, customers) the use of a kW of export or import limit
    headroom: Reals  # left by the fixed load and the disturbances; negative where they break it
    min_headroom: Reals
    margin: Reals  # set aside for the linearisation error
    # Above zero where there is no headroom for a margin. Each customer then keeps to its share
    # with its sensitivity turned this far either way, as the voltages' angles may turn it.
    spread_rad: Reals

    @cached_property
    def usable_headroom(self) -> Reals:
        """What the customers share. A constraint that idle breaks becomes "no worse than idle"."""
        return np.maximum(self.headroom - self.margin, self.min_headroom)

    @cached_property
    def per_kw(self) -> Reals:
        return np.ascontiguousarray(self.sensitivities.real)

    @property
    def is_tight(self) -> Flags:
        return self.spread_rad > 0

    def with_margin(self, margin: Reals) -> Self:
        return replace(self, margin=margin)


def linear_constraints(point: OperatingPoint, samples_kva: Complexes | None = None) -> Constraints:
    """The paper's, at the base case: those of the principal quantities that can be reached.

    That is also with any of the (samples, customers) further injections, if there are some.
    """
    sampled = (
        np.zeros((1, point.customers.sides.shape[1]))
        if samples_kva is None
        else as_pairs(samples_kva)
    )
    principal, monitored = point.model.interpolation.principal, point.monitored
    principal, batches = principal[monitored.is_limited[principal]], []
    size = ENTRIES_PER_BATCH // max(len(point.customers.ids), 1)
    for start in range(0, max(len(principal), 1), size):
        batch = principal[start : start + size]
        is_current = monitored.is_current[batch]
        currents = _may_fill(point, batch[is_current], np.abs(sampled).max(axis=0))
        tangents = voltage_tangents(point, batch[~is_current])
        sides, count = tangents + current_sides(point, currents), len(tangents)
        # A voltage's lower side is its upper one turned round.
        sensitivities = np.empty((len(sides), len(point.customers.ids)), dtype=complex)
        for own in (slice(0, count, 2), slice(count, None)):
            sensitivities[own] = point.sensitivities(sides.quantity[own], sides.turn[own])
        np.negative(sensitivities[:count:2], out=sensitivities[1:count:2])
        at_base = (sides.turn * point.base_values[sides.quantity]).real
        # The paper limits the squared voltage. This is that headroom, in per unit.
        headroom = sides.limit - at_base
        is_voltage = ~monitored.is_current[sides.quantity]
        headroom[is_voltage] += headroom[is_voltage] ** 2 / (2 * at_base[is_voltage])
        headroom -= point.linear_margin(sides.quantity, sides.turn, sensitivities)
        reach = point.customers.support(sensitivities)
        if samples_kva is not None:
            reach += (as_pairs(sensitivities) @ sampled.T).max(axis=1)
        kept = reach > headroom
        batches.append(constraints_on(point, sides[kept], sensitivities[kept], headroom[kept]))
    return Constraints.stack(batches)


def constraints_on(
    point: OperatingPoint,
    sides: HalfPlanes,
    sensitivities: Complexes,
    headroom: Reals,
    spread_rad: Reals | float = 0.0,
) -> Constraints:
    """With no margin yet."""
    sensitivities, spread_rad = sensitivities.copy(), np.zeros(len(sides)) + spread_rad
    _zero_negligible(as_pairs(sensitivities))
    return Constraints(
        key=sides.key,
        quantity=sides.quantity,
        turn=sides.turn,
        sensitivities=sensitivities,
        per_limit_kw=use_per_limit_kw(sensitivities, point.customers.kvar_per_kw, spread_rad),
        headroom=headroom,
        min_headroom=point.min_headroom[sides.quantity],
        margin=np.zeros(len(sides)),
        spread_rad=spread_rad,
    )


def use_per_limit_kw(
    sensitivities: Complexes, kvar_per_kw: Reals, spread_rad: Reals | None = None
) -> Reals:
    """(constraints, 2, customers) the most that a kW of export or of import limit puts on each.

    That includes the (2, customers) reactive power which is reserved beside it.
    """
    use: Reals = sensitivities.real[:, None] * SIGNS[:, None]
    if kvar_per_kw.any():
        per_kvar = sensitivities.imag
        use += np.maximum(per_kvar * kvar_per_kw[0], per_kvar * -kvar_per_kw[1])[:, None]
    if spread_rad is not None and len(tight := np.flatnonzero(spread_rad)):
        turns = np.exp(1j * spread_rad[tight, None])
        turned = (sensitivities[tight] * turn for turn in (turns, np.conj(turns)))
        use[tight] = np.maximum(*(use_per_limit_kw(each, kvar_per_kw) for each in turned))
    np.maximum(use, 0, out=use)
    return use


def _may_fill(point: OperatingPoint, currents: Indices, further_kva: Reals) -> Indices:
    """The currents that capability and disturbances could take out of their polygons."""
    swing_kva = point.customers.sides.max(axis=0) + point.error.largest.T.ravel() + further_kva
    swing = point.model.transfer_sizes(currents) @ (swing_kva @ np.abs(point.amps_per_kva))
    most = np.abs(point.base_values[currents]) + np.abs(point.source_effect[currents]) + swing
    return currents.compress(most > np.cos(np.pi / point.policy.line_facets))


@kernel("void(f8[:, ::1])")
def _zero_negligible(parts: Reals) -> None:
    for row in range(len(parts)):
        for i in range(parts.shape[1]):
            parts[row, i] = 0.0 if abs(parts[row, i]) < NEGLIGIBLE_PER_KVA else parts[row, i]
