"""Whether idle alone, with its disturbances, breaks a limit, and what the sets may then add."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import chain

import numpy as np

from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.errors import DesignError
from solver_core.limits.clustering import representatives
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.injections import Injections

# Safety. What a bound may pass idle's worst by, in minimum headrooms. With no limit broken it is
# 4e-5 pu. On a stressed feeder it is 3e-4 pu, or 0.3 % of a rating, as the bound is that loose.
ALLOWANCE, STRESSED_ALLOWANCE = 2, 15
FOUND_ALLOWANCE = 4  # Safety. What a real point may add there: 8e-5 pu, or 0.08 % of a rating
# Range against speed. Idle's worst is found by power flows. One that is missed only makes the
# proof's task harder.
ALIKE, MOST_POINTS, CLIMBS = 0.9999, 128, 3
# Speed. They are spared where fewer, less alike, stay inside the limits with this much to spare.
FIRST_LOOK, FIRST_LOOK_SPARE = (0.95, 32), 1.25
TOLERANCE_PU = 1e-8


@dataclass(frozen=True)
class Stress:
    """The limit that idle breaks most."""

    quantity: int
    size: float  # per unit, or the share of the rating


@dataclass(frozen=True)
class Allowed:
    """(quantities,) the magnitudes to prove: the limits, or no worse than idle at its worst."""

    low: Reals
    high: Reals
    stress: Stress | None

    def failure(self, point: OperatingPoint, quantity: int, low: Reals, high: Reals) -> str:
        """For people: how one quantity passes these, given how low and high they all can go."""
        size = (low if low[quantity] < self.low[quantity] else high)[quantity]
        return point.monitored.describe(quantity, float(size), "could reach")


def allowed_magnitudes(point: OperatingPoint) -> Allowed:
    low, high = _idle_extremes(point)
    under, over = point.low - low, high - point.high
    beyond = np.maximum(under, over) / point.min_headroom
    worst = int(beyond.argmax())
    size = float(high[worst] if over[worst] > under[worst] else low[worst])
    stress = Stress(worst, size) if beyond[worst] > 0 else None
    allowance = point.min_headroom * (STRESSED_ALLOWANCE if stress else ALLOWANCE)
    lowest = np.where(point.low > 0, np.minimum(point.low, low - allowance), -np.inf)
    return Allowed(lowest, np.maximum(point.high, high + allowance), stress)


def found_excess(injections: Injections) -> Reals:
    """(quantities,) in minimum headrooms: what real points add to idle beyond `FOUND_ALLOWANCE`.

    A stressed feeder's allowance is there for the bound's slack. This keeps the sets from spending
    it. Each point is compared with idle under the same disturbances.
    """
    point = injections.point
    excess = np.full(len(point.monitored), -np.inf)
    climbs = [_climb(point, injections)]
    if injections.outcomes is not None and point.error.has_scenarios:
        # A rare load that breaks a limit must not excuse breaking it at the usual one.
        usual = copy(injections)
        usual.outcomes = injections.outcomes.only(scenarios=slice(1))
        climbs.append(_climb(point, usual))
    for idle, loaded in chain(*climbs):
        allowance = FOUND_ALLOWANCE * point.min_headroom
        over = loaded - np.maximum(point.high, idle + allowance)
        under = np.minimum(point.low, idle - allowance) - loaded
        excess = np.maximum(excess, np.maximum(over, under).max(axis=0) / point.min_headroom)
    return excess


def _idle_extremes(point: OperatingPoint) -> tuple[Reals, Reals]:
    """(quantities,) magnitudes that idle really reaches."""
    low = high = np.abs(point.base_values)
    for idle, _ in _climb(point, None) if point.is_disturbed and _may_be_stressed(point) else ():
        low, high = np.minimum(low, idle.min(axis=0)), np.maximum(high, idle.max(axis=0))
    return low, high


def _may_be_stressed(point: OperatingPoint) -> bool:
    """From a few rough power flows: whether disturbances use most of any limit's headroom."""
    quantity, sense = _near_limits(point, *FIRST_LOOK)
    turn = sense * np.exp(-1j * np.angle(point.base_values[quantity]))
    sensitivities, principal = (
        point.sensitivities(quantity, turn),
        point.model.interpolation.principal,
    )
    states = point.solve_disturbed(quantity, turn, sensitivities, 0 * sensitivities, 1e-4)
    base, allowance = (
        np.abs(point.base_values[principal]),
        STRESSED_ALLOWANCE * point.min_headroom[principal],
    )
    moved = np.abs(point.flow.values(states, principal)) - base
    high = base + FIRST_LOOK_SPARE * moved.max(axis=0, initial=0) + allowance
    low = base + FIRST_LOOK_SPARE * moved.min(axis=0, initial=0) - allowance
    is_near = (high > point.high[principal]) | (
        (low < point.low[principal]) & (point.low[principal] > 0)
    )
    return bool(is_near.any() or not states.converged.all())


def _climb(point: OperatingPoint, injections: Injections | None) -> Iterator[tuple[Reals, Reals]]:
    """Step up the limits that idle is near. Yields (points, quantities) sizes, idle and loaded."""
    quantity, sense = _near_limits(point, ALIKE, MOST_POINTS)
    turn = sense * np.exp(-1j * np.angle(point.base_values[quantity]))
    sensitivities = point.sensitivities(quantity, turn)
    for _ in range(CLIMBS if len(quantity) else 0):
        aim, idle_kva = (quantity, turn, sensitivities), np.zeros_like(sensitivities)
        flexible_kva, error_kva = injections.worst(sensitivities) if injections else (None, None)
        states = point.solve_disturbed(*aim, idle_kva, TOLERANCE_PU, error_kva)
        # A curve that is nearly a step may not settle here. That only loses the point.
        if not (states.converged.all() or point.has_curves):
            raise DesignError(
                "the power flow doesn't converge within the forecast error: check load_error_kw, "
                "load_error_kvar, gamma, the scenario loads and source_error_pu"
            )
        idle = values = point.flow.values(states)
        solved = states.converged
        if flexible_kva is not None:
            states = point.solve_disturbed(*aim, flexible_kva, TOLERANCE_PU, error_kva)
            values = point.flow.values(states)
        if (solved := solved & states.converged).any():
            yield np.abs(idle[solved]), np.abs(values[solved])
        turn = sense * np.exp(-1j * np.angle(values[np.arange(len(quantity)), quantity]))
        sensitivities = point.flow.sensitivities(states, quantity, turn)


def _near_limits(point: OperatingPoint, alike: float, most: int) -> tuple[Indices, Reals]:
    """The limits that disturbances take half way or more, with +1 for an upper and -1 a lower."""
    principal = point.model.interpolation.principal
    base, unit = point.base_values[principal], point.min_headroom[principal]
    size, radial = np.abs(base), np.exp(-1j * np.angle(base))
    sensitivities = point.sensitivities(principal, radial)
    swing = point.linear_margin(principal, radial, sensitivities) + STRESSED_ALLOWANCE * unit
    if point.has_curves:
        swing += np.abs(sensitivities) @ np.abs(point.customers.curves.knee_kvar).max(axis=1)
    above_low = np.where(point.low[principal] > 0, size - point.low[principal], np.inf)
    headroom = np.stack([point.high[principal] - size, above_low])
    is_lower, near = np.nonzero(headroom < 2 * swing)
    sense, urgency = 1.0 - 2 * is_lower, ((swing - headroom) / unit)[is_lower, near]
    directions = as_pairs(sensitivities[near] * sense[:, None])
    chosen = representatives(directions, urgency, alike, most)
    return principal[near[chosen]], sense[chosen].astype(float)
