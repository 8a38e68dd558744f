"""Whether idle alone, with its disturbances, breaks a limit, and what the sets may then add."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.errors import DesignError
from solver_core.limits.clustering import representatives
from solver_core.limits.operating_point import OperatingPoint

# Safety. What a bound may pass idle's worst by, in minimum headrooms. With no limit broken it is
# 4e-5 pu. On a stressed feeder it is 3e-4 pu, or 0.3 % of a rating, as the bound is that loose.
ALLOWANCE, STRESSED_ALLOWANCE = 2, 15
# Range against speed. Idle's worst is found by power flows. One that is missed only makes the
# proof's task harder.
ALIKE, MOST_POINTS, CLIMBS = 0.9999, 128, 2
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


def _idle_extremes(point: OperatingPoint) -> tuple[Reals, Reals]:
    """(quantities,) magnitudes that idle really reaches."""
    sizes = np.abs(point.base_values)
    if not point.is_disturbed:
        return sizes, sizes
    quantity, sense = _near_limits(point)
    turn = sense * np.exp(-1j * np.angle(point.base_values[quantity]))
    sensitivities = point.sensitivities(quantity, turn)
    low, high, idle_kva = sizes.copy(), sizes.copy(), np.zeros_like(sensitivities)
    for _ in range(CLIMBS if len(quantity) else 0):
        states = point.solve_disturbed(quantity, turn, sensitivities, idle_kva, TOLERANCE_PU)
        if not states.converged.all():
            raise DesignError(
                "the power flow doesn't converge within the forecast error: check load_error_kw, "
                "load_error_kvar and gamma, and any source_error_pu or volt_var"
            )
        values = point.flow.values(states)
        low, high = np.minimum(low, np.abs(values).min(0)), np.maximum(high, np.abs(values).max(0))
        turn = sense * np.exp(-1j * np.angle(values[np.arange(len(quantity)), quantity]))
        sensitivities = point.flow.sensitivities(states, quantity, turn)
    return low, high


def _near_limits(point: OperatingPoint) -> tuple[Indices, Reals]:
    """The limits that disturbances take half way or more, with +1 for an upper and -1 a lower."""
    principal = point.model.interpolation.principal
    size, radial = (
        np.abs(point.base_values[principal]),
        np.exp(-1j * np.angle(point.base_values[principal])),
    )
    sensitivities = point.sensitivities(principal, radial)
    swing = point.linear_margin(principal, radial, sensitivities)
    if point.has_curves:
        base_v = point.terminal_v(point.base.volts)[0]
        near = np.abs(point.customers.curves.knee_kvar).max(axis=1) * (base_v > 0)
        swing += np.abs(sensitivities) @ near
    headroom = np.r_[
        point.high[principal] - size,
        np.where(point.low[principal] > 0, size - point.low[principal], np.inf),
    ]
    near = np.flatnonzero(headroom < 2 * np.tile(swing, 2))
    which, sense = near % len(principal), np.where(near < len(principal), 1.0, -1.0)
    urgency = (swing[which] - headroom[near]) / point.min_headroom[principal[which]]
    chosen = representatives(
        as_pairs(sensitivities[which] * sense[:, None]), urgency, ALIKE, MOST_POINTS
    )
    return principal[which[chosen]], sense[chosen]
