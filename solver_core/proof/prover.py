"""Bounding monitored quantities, given a region for the ports' voltages.

Each quantity gets the cheapest bound that will do: a disc, then half-planes with no multipliers,
then half-planes with good ones. One that is not principal takes its anchors' bounds.
"""

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.limits.half_planes import UNDER, HalfPlanes, current_sides, voltage_sides
from solver_core.proof.bound import ROUNDING_ALLOWANCE, Bound, Multipliers
from solver_core.proof.injections import Injections
from solver_core.proof.multipliers import choose_multipliers
from solver_core.proof.region import Extents, Region

ENTRIES_PER_BATCH = 250_000  # Speed. Quantities times ports: bounds a large feeder's memory
SWING_SPARE = 1.1  # Range. An upper limit's chords reach this far beyond the angle's likely swing
MOST_SWING = 1.5  # Range. No voltage is expected to swing more than this times its nearest port


class Prover:
    """`known` multipliers, in the order of their keys, are used where they exist."""

    def __init__(self, injections: Injections, region: Region, known: Multipliers | None) -> None:
        self._injections, self._region, self._known = injections, region, known
        point = self._point = injections.point
        self._change_a = 1000 * injections.largest_kva(region)[1] / np.abs(point.base.volts[0])

    def batches(self, quantities: Indices) -> list[Indices]:
        """One at least."""
        size = ENTRIES_PER_BATCH // max(len(self._change_a), 1)
        return [quantities[start : start + size] for start in range(0, len(quantities) or 1, size)]

    def radius(self, quantities: Indices) -> Reals:
        """(quantities,) the most that each can move, by the triangle inequality."""
        point, model = self._point, self._point.model
        band = point.source_error_pu * np.abs(model.open_values[quantities, 1])
        radius: Reals = model.transfer_sizes(quantities) @ self._change_a + band
        return radius + ROUNDING_ALLOWANCE

    def sides(self, quantities: Indices) -> HalfPlanes:
        """In the order of their keys. Those with known multipliers keep their directions."""
        point, is_current = self._point, self._point.monitored.is_current[quantities]
        voltages = quantities[~is_current]
        sides = voltage_sides(point, voltages, SWING_SPARE * self._likely_angles(voltages))
        sides += current_sides(point, quantities[is_current])
        if self._known is not None:
            here, there = self._known_among(sides)
            sides.turn[here], sides.limit[here] = self._known.turn[there], self._known.limit[there]
        return sides

    def _likely_angles(self, voltages: Indices) -> Reals:
        """(2, voltages) each swings as the port that moves it most does, for its disc's size."""
        point = self._point
        if not len(point.monitored.of_port):
            return np.zeros((2, len(voltages)))
        port = point.model.transfer_sizes(voltages).argmax(axis=1)
        ratio = self.radius(voltages) / self.radius(point.monitored.of_port)[port]
        angle_rad: Reals = self._region.angle_rad[:, port] * np.minimum(ratio, MOST_SWING)
        return angle_rad

    def multipliers(self, sides: HalfPlanes) -> Multipliers:
        here, there = self._known_among(sides)
        if self._known is not None and len(here) == len(sides):
            return self._known[there]
        others = sides[np.delete(np.arange(len(sides)), here)]
        chosen = choose_multipliers(self._injections, self._region, others)
        if self._known is None or not len(here):
            return chosen
        both = chosen + self._known[there]
        return both[np.argsort(both.key)]

    def coarse_bounds(self, sides: HalfPlanes) -> Reals:
        """With no multipliers and no prices, which takes no linear programme."""
        lam, never = (
            np.zeros((len(sides), len(self._change_a)), complex),
            np.zeros(len(sides), bool),
        )
        columns = sides.key, sides.quantity, sides.turn, sides.limit
        return Bound(self._injections, Multipliers(*columns, lam, lam, never, never)).over(
            self._region
        )

    def close_bounds(self, sides: HalfPlanes) -> Reals:
        return Bound(self._injections, self.multipliers(sides)).over(self._region)

    def refine(self, extents: Extents, quantities: Indices, low: Reals, high: Reals) -> None:
        """Improve these quantities' extents in place, each only until it is within the goals."""
        point = self._point
        is_open = (extents.low < low) | (extents.high > high)
        for batch in self.batches(quantities[is_open[quantities]]):
            sides = self.sides(batch)
            quantity, is_current = sides.quantity, point.monitored.is_current[sides.quantity]
            is_under, has_limit = ~is_current & (sides.side == UNDER), np.isfinite(sides.limit)
            is_known: Flags = np.zeros(len(sides), dtype=bool)
            is_known[self._known_among(sides)[0]] = True
            # A side that is inside its own limit, scaled to the goal, is not the one at fault.
            goal = np.zeros(len(sides))
            limited = quantity[has_limit]
            goal[has_limit] = sides.limit[has_limit] * np.minimum(
                high[limited] / point.high[limited], 1
            )
            bounds = np.full(len(sides), np.inf)
            for bound, among in (
                (self.close_bounds, is_known),
                (self.coarse_bounds, ~is_known & has_limit),
                (self.coarse_bounds, ~has_limit),
                (self.close_bounds, ~is_known & has_limit),
                (self.close_bounds, ~has_limit),
            ):
                too_low, too_high = (extents.low < low)[quantity], (extents.high > high)[quantity]
                wanted = among & np.where(is_under, too_low, too_high & (bounds > goal))
                if wanted.any():
                    bounds[wanted] = np.fmin(bounds[wanted], bound(sides[wanted]))
                    extents.put(
                        batch, extents[batch].within(point.base_values, batch, sides, bounds)
                    )

    def interpolated(self, extents: Extents, radius: Reals) -> Extents:
        """Every quantity's extents, from its anchors' and the most that it can differ from them."""
        point, model = self._point, self._point.model
        base, interpolation = point.base_values, model.interpolation
        anchors, weights, size = interpolation.anchors, np.abs(interpolation.weights), np.abs(base)
        error = model.interpolation_error * self._change_a.max(initial=0) + ROUNDING_ALLOWANCE
        if point.source_error_pu:
            error += point.source_error_pu * interpolation.misses(model.open_values[:, 1])
        moved = _weighed(weights, radius[anchors]) + error
        high = _weighed(weights, extents.high[anchors]) + interpolation.misses(base) + error
        # A voltage's anchors' falls are known along their own base cases, which turn a little.
        radial = base / np.maximum(size, 1e-300)
        turned = np.abs(radial[anchors] - radial[:, None]) * radius[anchors]
        fall = _weighed(weights, (size - extents.low)[anchors] + turned) + error
        low = size - np.where(point.monitored.is_current, moved, np.minimum(fall, moved))
        any_angle = np.full(len(base), np.pi)
        return Extents(low, np.minimum(size + moved, high), -any_angle, any_angle)

    def _known_among(self, sides: HalfPlanes) -> tuple[Indices, Indices]:
        keys = np.empty(0, dtype=np.int64) if self._known is None else self._known.key
        _, here, there = np.intersect1d(sides.key, keys, assume_unique=True, return_indices=True)
        return here, there


def _weighed(weights: Reals, values: Reals) -> Reals:
    return weights[:, 0] * values[:, 0] + weights[:, 1] * values[:, 1]
