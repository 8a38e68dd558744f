"""Constraints whose planes lie above the AC voltages and currents, read from the proof's bound.

For given multipliers, the bound is linear in the members' power, and all but linear in everyone
else's. So it is itself a constraint, and its constant term is the margin.
"""

from functools import reduce

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.limits.constraints import Constraints, constraints_on
from solver_core.limits.half_planes import SIDES_PER_QUANTITY, HalfPlanes
from solver_core.proof.bound import Bound, Multipliers
from solver_core.proof.injections import Injections
from solver_core.proof.prover import Prover
from solver_core.proof.region import Region

# Speed. A limit gets a plane once the sets come within this share of its headroom.
NEAR = 0.05
# Safety and range. A tight limit's sensitivities are turned by the ports' largest swing of angle,
# times this. What is beyond one covers the fixed loads' own curvature.
SPREAD, LEAST_SPREAD_RAD = 1.3, 0.005
# Range against speed. So much more margin, as a share of the headroom, often spares a round.
# Under one sky the sets are fitted before each proof, and less is needed.
PAD, PAD_UNDER_SKY = 0.003, 0.001


def planes_above(
    injections: Injections,
    region: Region,
    quantities: Indices,
    kept: Indices,
    known: Multipliers | None,
) -> tuple[Constraints, Multipliers]:
    """For the limits of these quantities that the sets come near, and for the `kept` keys."""
    point = injections.point
    parts = list(zip(injections.parts, region.parts, strict=False)) or [(injections, region)]
    provers = [Prover(*part, known) for part in parts]
    prover = Prover(injections, region, known)
    # Upper limits bind in bright sun, so their chords are fitted to its angles.
    bright = reduce(Region.with_also, [where for _, where in parts[1:]] or [region])
    chords = Prover(injections, bright, known) if len(parts) > 1 else prover
    size, radius = np.abs(point.base_values[quantities]), prover.radius(quantities) / (1 - NEAR)
    inset = np.where(
        point.monitored.is_current[quantities], np.cos(np.pi / point.policy.line_facets), 1
    )
    low, high = point.low[quantities], inset * point.high[quantities]
    is_near = (size + radius > high) | ((low > 0) & (size - radius < low))
    quantities, batches = np.union1d(quantities[is_near], kept // SIDES_PER_QUANTITY), []
    for batch in prover.batches(quantities):
        sides = chords.sides(batch)
        sides = sides[np.isfinite(sides.limit)]
        is_wanted = np.isin(sides.key, kept)
        rest = sides[~is_wanted]
        is_wanted[~is_wanted] = (
            prover.coarse_bounds(rest) + NEAR * np.abs(_headroom(injections, rest)) > rest.limit
        )
        sides = sides[is_wanted]
        part = _worst_part([own for own, _ in parts], sides)
        batches += [each.multipliers(sides[part == k]) for k, each in enumerate(provers)]
    multipliers = Multipliers.stack(batches)
    multipliers = multipliers[np.argsort(multipliers.key)]

    spread_rad = SPREAD * region.half_widths[1].max(initial=0) + LEAST_SPREAD_RAD
    headroom = _headroom(injections, multipliers)
    bounds = np.max([Bound(own, multipliers).without_cohorts(where) for own, where in parts], 0)
    margin = (
        bounds - (multipliers.limit - headroom) - _linear_use(injections, multipliers, spread_rad)
    )
    spreads = spread_rad * multipliers.is_tight
    constraints = constraints_on(point, multipliers, multipliers.sensitivities, headroom, spreads)
    pad = PAD_UNDER_SKY if injections.leans_on_sky else PAD
    return constraints.with_margin(margin + pad * np.abs(headroom)), multipliers


def _worst_part(parts: list[Injections], sides: HalfPlanes) -> Indices:
    """(sides,) which of them has its worst outcome, to first order."""
    if len(parts) == 1:
        return np.zeros(len(sides), dtype=np.int64)
    gain = parts[0].point.sensitivities(sides.quantity, sides.turn)
    effects = [part.outcomes.effects(gain).max(axis=(1, 2)) for part in parts if part.outcomes]
    worst: Indices = np.argmax(effects, axis=0)
    return worst


def _headroom(injections: Injections, sides: HalfPlanes) -> Reals:
    headroom: Reals = sides.limit - (sides.turn * injections.point.base_values[sides.quantity]).real
    return headroom


def _linear_use(injections: Injections, multipliers: Multipliers, spread_rad: float) -> Reals:
    """(sides,) the part of the bound that the constraint's own left side accounts for."""
    outlines, is_tight = injections.outlines, multipliers.is_tight
    use: Reals = outlines.supports(multipliers.sensitivities) @ ~injections.is_member
    turned = (
        multipliers.sensitivities[is_tight] * np.exp(1j * way * spread_rad) for way in (1, -1)
    )
    is_by_itself = ~np.outer(multipliers.is_priced[is_tight], injections.is_member)
    use[is_tight] = (np.maximum(*map(outlines.supports, turned)) * is_by_itself).sum(axis=1)
    return use
