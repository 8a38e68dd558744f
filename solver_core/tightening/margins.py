"""Correcting the constraints' margins from one round to the next."""

import numpy as np

from solver_core.arrays import Reals, along
from solver_core.envelopes.sets import Sets
from solver_core.limits.constraints import Constraints
from solver_core.limits.half_planes import UNDER, side_of
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.injections import Injections
from solver_core.proof.prove import Proof
from solver_core.tightening.candidates import Candidate

LEAST_STEP = 0.4  # Speed. Part of a margin doesn't shrink with the sets, so damping stops here


def damped(planes: Constraints, sets: Sets) -> Constraints:
    """Margins were read from these sets, and are taken to grow and shrink with their use."""
    use = along(planes.sensitivities, sets.support_points(planes.sensitivities))
    use, margin = np.maximum(use, planes.min_headroom), np.maximum(planes.margin, 0)
    spare = planes.headroom - planes.margin - use
    step = spare * np.maximum(use / (use + margin), LEAST_STEP)
    return planes.with_margin(planes.margin + np.where(planes.is_tight, 0, spare - step))


def in_outcomes(linear: Constraints, injections: Injections) -> Constraints:
    """Linear constraints, with margins for what the worst outcome adds to these sets' own use.

    That is negative under one sky, or where devices take up their loads' errors.
    """
    if injections.outcomes is None:
        return linear
    sensitivities = linear.sensitivities
    counted_kva = injections.sets.support_points(sensitivities) + injections.point.error.worst(
        sensitivities
    )
    flexible_kva, error_kva = injections.worst(sensitivities)
    return linear.with_margin(along(sensitivities, flexible_kva + error_kva - counted_kva))


def excess_on(planes: Constraints, last: Candidate) -> Reals:
    """(planes,) how far the last proof left each one's quantity over what is allowed."""
    assert last.proof is not None
    return np.maximum(last.proof.excess[planes.quantity], 0) * planes.min_headroom


def no_looser(planes: Constraints, failed: Candidate, times: float) -> Constraints:
    """Each keeps its last margin. Those of a quantity that failed add so many times its excess."""
    before = failed.constraints
    _, here, there = np.intersect1d(planes.key, before.key, assume_unique=True, return_indices=True)
    margin, excess = planes.margin.copy(), excess_on(planes, failed)
    at_least = planes.headroom[here] - before.usable_headroom[there] + times * excess[here]
    is_same_plane = before.margin[there] != 0
    margin[here] = np.where(is_same_plane, np.maximum(margin[here], at_least), margin[here])
    return planes.with_margin(margin)


def wasted_share(point: OperatingPoint, candidate: Candidate, proof: Proof) -> float:
    """The share of the headroom, weighed by its price, that the proof shows to be left unused."""
    constraints, extents = candidate.constraints, proof.extents
    quantity = constraints.quantity
    is_under = (side_of(constraints.key) == UNDER) & ~point.monitored.is_current[quantity]
    unused = np.where(
        is_under, (extents.low - point.low)[quantity], (point.high - extents.high)[quantity]
    )
    price = candidate.allocation.price * ~constraints.is_tight
    return float(price @ np.maximum(unused, 0)) / (float(price @ constraints.usable_headroom) or 1)
