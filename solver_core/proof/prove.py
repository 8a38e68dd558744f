"""Proving that sets keep every voltage and current within what is allowed.

1. Guess a region for the ports' voltages, and bound those voltages on the assumption that they are
   in it. If every bound is strictly inside, no solution lies on the region's edge. The sets are
   convex and hold the base case, so nothing can get out without a jump.
2. Inside the region, the power flow's fixed-point map is a contraction. So the solution is unique
   there, and moves continuously with the injections: it exists all the way, and can't jump.
3. Bound every principal quantity over that region, and every other from its anchors.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.envelopes.sets import Sets, box_sets
from solver_core.limits.clustering import representatives
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.bound import (
    ROUNDING_ALLOWANCE,
    Multipliers,
    bound_without_cohorts,
    prices_of,
)
from solver_core.proof.injections import Injections
from solver_core.proof.prover import Prover
from solver_core.proof.region import Extents, Region
from solver_core.proof.stress import Allowed, found_excess

# Speed. A region is first tried this much wider than its guess, and is kept once a pass takes off
# less than the second share of its size.
WIDER, SETTLED = 0.03, 0.1
LEAST_WIDTH = 1e-5  # Speed. Lets a bound be strictly inside where nothing moves
MAX_PASSES = 20  # Range. Each widens half as much again, so the last is far beyond any limit
# Range. A guess takes one power flow for directions this alike, and adds this for the bound's slack.
GUESS_ALIKE, GUESS_WIDER = 0.98, 0.08
POWER_STEPS = 8  # Range. Of the iteration that finds the norm in which the map contracts most
# Speed. Currents are bounded closely down to this share of the largest disc, so that `max_loading`
# says something where no rating is near.
LOADING_WORTH_KNOWING = 0.6


@dataclass(frozen=True)
class Proof:
    """With no region, nothing was proved. With one, no point of the sets passes the extents."""

    region: Region | None
    extents: Extents  # (quantities,)
    excess: Reals  # (quantities,) over what is allowed, in minimum headrooms
    broken: Indices  # those that are over by bounds of their own, and not just by their anchors'

    @property
    def holds(self) -> bool:
        return self.region is not None and bool((self.excess <= 0).all())

    def failure(self, point: OperatingPoint, allowed: Allowed) -> str:
        """Why it doesn't hold, for people."""
        if self.region is None:
            return "the voltages can't be bounded: the network may not carry these sets at all"
        worst = int(self.broken[self.excess[self.broken].argmax()])
        is_low = self.extents.low[worst] < allowed.low[worst]
        size = (self.extents.low if is_low else self.extents.high)[worst]
        return point.monitored.describe(worst, float(size), "may reach")


def prove(
    injections: Injections, allowed: Allowed, guess: Region, known: Multipliers | None = None
) -> Proof:
    """`guess` and `known`, in the order of its keys, only make the work shorter or tighter."""
    point = injections.point
    base, interpolation = point.base_values, point.model.interpolation
    principal, radius = interpolation.principal, np.full(len(base), np.inf)
    extents = Extents.of_discs(base, radius)
    if (region := _enclose(injections, guess, known, extents)) is None:
        return Proof(None, Extents.of_discs(base, radius), radius, principal[:0])

    prover, not_ports = (
        Prover(injections, region, known),
        np.setdiff1d(principal, point.monitored.of_port),
    )
    radius[principal] = prover.radius(principal)
    extents.put(not_ports, Extents.of_discs(base[not_ports], radius[not_ports]))
    prover.refine(extents, principal, *_worth_knowing(point, allowed, extents))
    others = interpolation.anchors[:, 0] != np.arange(len(base))
    extents.put(others, prover.interpolated(extents, radius)[others])

    def excess() -> Reals:
        over: Reals = np.maximum(allowed.low - extents.low, extents.high - allowed.high)
        return np.nan_to_num(over / point.min_headroom, nan=np.inf, posinf=np.inf, neginf=-np.inf)

    is_over = excess() > 0
    doubtful = np.flatnonzero(is_over & others)
    doubtful = doubtful[~is_over[interpolation.anchors[doubtful]].any(axis=1)]
    prover.refine(extents, doubtful, allowed.low, allowed.high)
    final, bounded = excess(), np.r_[principal, doubtful]
    if allowed.stress and (final <= 0).all():
        final = np.maximum(final, found_excess(point, injections.sets))
        bounded = np.arange(len(final))
    return Proof(region, extents, final, bounded[final[bounded] > 0])


def prove_afresh(point: OperatingPoint, sets: Sets, allowed: Allowed) -> Proof:
    """For sets with no multipliers to hand. A second try starts from the first one's region."""
    injections = Injections(point, sets)
    proof = prove(injections, allowed, guess_region(injections))
    if proof.holds or proof.region is None:
        return proof
    return prove(injections, allowed, proof.region)


def guess_region(injections: Injections) -> Region:
    """From power flows at the points where the linear model moves each port furthest."""
    point = injections.point
    voltages = np.unique(point.monitored.of_port)
    radial = np.exp(-1j * np.angle(point.base_values[voltages]))
    quantity, turn = np.tile(voltages, 2), np.r_[radial, 1j * radial]
    sensitivities = point.sensitivities(quantity, turn)
    pairs = as_pairs(sensitivities)
    chosen = representatives(pairs, np.abs(pairs).sum(axis=1), GUESS_ALIKE)
    turn, sensitivities = (np.r_[each[chosen], -each[chosen]] for each in (turn, sensitivities))
    flexible_kva = injections.sets.support_points(sensitivities)
    states = point.solve_disturbed(
        np.tile(quantity[chosen], 2), turn, sensitivities, flexible_kva, 1e-4
    )
    x = states.volts[states.converged] / point.base.volts
    return Region.around(np.abs(x), np.angle(x)).widened(GUESS_WIDER, LEAST_WIDTH)


def _enclose(
    injections: Injections, guess: Region, known: Multipliers | None, extents: Extents
) -> Region | None:
    """A region that the ports' voltages can't leave, if one is found. Fills in their `extents`."""
    point, region = injections.point, guess.widened(WIDER, LEAST_WIDTH)
    if not region.is_usable:
        return None
    base, of_port, prover = (
        point.base_values,
        point.monitored.of_port,
        Prover(injections, guess, known),
    )
    voltages, is_closed = np.unique(of_port), False
    multipliers = prover.multipliers(prover.sides(voltages))
    supports = injections.cohorts_support(prices_of(injections, multipliers))
    idle = (
        Injections(point, box_sets(np.zeros((2, len(point.customers.ids)))))
        if not injections.hold_idle
        else None
    )
    for number in range(MAX_PASSES):
        bounds = bound_without_cohorts(injections, region, multipliers) + supports
        if idle is not None:
            # The bound is convex in the power, so it holds all the way from idle to the sets.
            bounds = np.maximum(bounds, bound_without_cohorts(idle, region, multipliers))
        # Anything in the region is in these discs, and strictly so.
        discs = Extents.of_discs(
            base[voltages], 2 * region.magnitude.max(initial=1) * np.abs(base[voltages])
        )
        extents.put(voltages, discs.within(base, voltages, multipliers, bounds))
        found = Region.of(extents[of_port], base[of_port])
        is_closed = is_closed or region.holds_strictly(found)
        if not is_closed:
            region = region.with_also(found.widened(WIDER * 1.5**number, LEAST_WIDTH))
        elif found.size < (1 - SETTLED) * region.size and number + 1 < MAX_PASSES:
            region = found
        else:
            return found if found.is_usable and _contracts(injections, found) else None
        if not region.is_usable:
            break
    return None


def _worth_knowing(
    point: OperatingPoint, allowed: Allowed, extents: Extents
) -> tuple[Reals, Reals]:
    """What is allowed, but no further out than the ports go: the result reports the extremes."""
    monitored, principal = point.monitored, point.model.interpolation.principal
    ports = monitored.of_port[monitored.is_limited[monitored.of_port]]
    if not len(ports):
        return allowed.low, allowed.high
    discs = extents.high[principal[monitored.is_current[principal]]]
    loading = LOADING_WORTH_KNOWING * discs.max(initial=0)
    highest = np.where(monitored.is_current, loading, extents.high[ports].max())
    high = np.where(monitored.is_limited, np.minimum(allowed.high, highest), np.inf)
    return np.where(point.low > 0, np.maximum(allowed.low, extents.low[ports].min()), -np.inf), high


def _contracts(injections: Injections, region: Region) -> bool:
    """Whether `|M| |S| / |x|^2` shrinks some vector of positive weights, at every port."""
    largest_kva = injections.largest_kva(region)[0]
    gain = np.abs(injections.point.coupling) * (largest_kva / region.magnitude[0] ** 2)
    weights = np.ones(len(gain))
    for _ in range(POWER_STEPS):
        image = gain @ weights
        if (image < weights * (1 - ROUNDING_ALLOWANCE)).all():
            return True
        weights = image / image.max() + 1e-3
    return False
