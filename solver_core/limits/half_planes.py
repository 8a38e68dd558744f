"""Limits on magnitudes, as half-planes `Re(turn * quantity) <= limit` in the complex plane."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.limits.operating_point import OperatingPoint

SIDES_PER_QUANTITY = 128  # more than `line_facets` can be
# A voltage's sides. The last two bound its angle, and have no limit.
OVER, UNDER, OVER_LAGGING, LEADING, LAGGING = range(5)


@dataclass(frozen=True)
class HalfPlanes(Table):
    key: Indices  # the same for the same side of the same quantity in every interval
    quantity: Indices
    turn: Complexes  # of unit length
    limit: Reals

    @property
    def side(self) -> Indices:
        return side_of(self.key)


def side_of(key: Indices) -> Indices:
    return key % SIDES_PER_QUANTITY


def voltage_tangents(point: OperatingPoint, voltages: Indices) -> HalfPlanes:
    """The linear model's two sides: the limits' circles, where the base case's angle meets them."""
    radial = np.exp(-1j * np.angle(point.base_values[voltages]))
    limits = np.c_[point.high[voltages], -point.low[voltages]]
    return _table(voltages, np.outer(radial, [1, -1]), limits)


def voltage_sides(point: OperatingPoint, voltages: Indices, swing_rad: Reals) -> HalfPlanes:
    """Five sides that keep a voltage within its limits while its angle moves by `swing_rad`.

    The upper limit is a circle, so it takes two chords. They meet at the base case's angle, where
    no headroom is lost.
    """
    radial, half = np.exp(-1j * np.angle(point.base_values[voltages])), swing_rad / 2
    ones, chord = np.ones(len(voltages)), point.high[voltages] * np.cos(half)
    turns = np.c_[np.exp(-1j * half), -ones, np.exp(1j * half), -1j * ones, 1j * ones]
    low = np.where(point.low[voltages] > 0, -point.low[voltages], np.inf)
    limits = np.c_[chord, low, chord, np.inf * ones, np.inf * ones]
    return _table(voltages, radial[:, None] * turns, limits)


def current_sides(point: OperatingPoint, currents: Indices) -> HalfPlanes:
    """An inner polygon of each rating's circle, or of the base case's circle where that is larger.

    One corner points along active power, so that the whole rating is there at unity power factor.
    Where that polygon would leave out idle, the corner points at the base case, and the circle's
    tangent there is one more side: disturbances alone may push its neighbours out.
    """
    facets, base = point.policy.line_facets, point.base_values[currents]
    inset, transfer = np.cos(np.pi / facets), point.model.transfer(currents)
    disturbance = np.zeros(len(currents))
    if point.is_disturbed:
        radial = np.exp(-1j * np.angle(base))
        disturbance = point.linear_margin(currents, radial, point.sensitivities(currents, radial))
    is_nearly_full = np.abs(base) + disturbance >= inset
    corner = np.angle(
        np.where(is_nearly_full, base, transfer @ point.amps_per_kva[::2].sum(axis=0))
    )
    angles = corner[:, None] + np.r_[2 * np.pi * (np.arange(facets) + 0.5) / facets, 0]
    limits = np.outer(np.maximum(np.abs(base), 1), np.r_[np.full(facets, inset), 1])
    sides = _table(currents, np.exp(-1j * angles), limits)
    return sides[(sides.side < facets) | np.repeat(is_nearly_full, facets + 1)]


def _table(quantities: Indices, turns: Complexes, limits: Reals) -> HalfPlanes:
    """From (quantities, sides) arrays, in the order of the keys."""
    keys = quantities[:, None] * SIDES_PER_QUANTITY + np.arange(turns.shape[1])
    return HalfPlanes(
        keys.ravel(), keys.ravel() // SIDES_PER_QUANTITY, turns.ravel(), limits.ravel()
    )
