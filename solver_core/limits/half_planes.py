"""Limits on magnitudes, as half-planes `Re(turn * quantity) <= limit` in the complex plane."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.limits.operating_point import OperatingPoint

SIDES_PER_QUANTITY = 128  # more than `line_facets` can be
# A voltage's sides. The last two bound its angle, and have no limit.
OVER, UNDER, OVER_LAGGING, LEADING, LAGGING = range(5)
AMPLE_HEADROOM_PU = 0.01  # Range. With more, idle can spare what a chord cuts off its circle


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


def voltage_sides(point: OperatingPoint, voltages: Indices, angle_rad: Reals) -> HalfPlanes:
    """Five sides that keep a voltage within its limits, between (2, voltages) angles.

    The upper limit is a circle, so it takes two chords. They meet half way, or, where there is
    little headroom to lose, nearer to the base case's angle.
    """
    base, high, ones = point.base_values[voltages], point.high[voltages], np.ones(len(voltages))
    radial, (lag_rad, lead_rad) = np.exp(-1j * np.angle(base)), angle_rad
    headroom = high - np.abs(base) - np.abs(point.source_effect[voltages])
    corner_rad = (lag_rad + lead_rad) / 2 * np.clip(headroom / AMPLE_HEADROOM_PU - 1, 0, 1)
    leading, lagging = (np.exp(-0.5j * (corner_rad + end)) for end in (lead_rad, lag_rad))
    chords = high * np.cos((angle_rad - corner_rad) / 2)
    turns = np.c_[leading, -ones, lagging, -1j * ones, 1j * ones]
    low = np.where(point.low[voltages] > 0, -point.low[voltages], np.inf)
    limits = np.c_[chords[1], low, chords[0], np.inf * ones, np.inf * ones]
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
