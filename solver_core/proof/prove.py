"""Proving that sets keep every voltage and current within what is allowed.

1. Guess a region for the ports' voltages, and bound those voltages on the assumption that they are
   in it. Scale the flexible power and the disturbances together, from nothing to any point of the
   sets. If every bound is strictly inside the region, no solution on the way lies on its edge.
2. At constant power, the power flow's fixed-point map is a contraction in the region. So the base
   case is the only solution there at the start, and a solution stays in the region all the way.
   With no volt-var it is the only one there, and moves without jumps. With volt-var every steady
   state in the region is bounded, but that the inverters settle on one is not proved.
3. Bound every principal quantity over that region, and every other from its anchors. With curves
   under one sky, each range of sun gets a smaller region, by bounding the ports again within it.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from solver_core.arrays import Indices, Reals, as_pairs
from solver_core.envelopes.sets import Sets
from solver_core.limits.clustering import representatives
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.bound import ROUNDING_ALLOWANCE, Bound, Multipliers
from solver_core.proof.injections import Injections
from solver_core.proof.prover import Prover
from solver_core.proof.region import Extents, Region
from solver_core.proof.stress import Allowed, found_excess

# Speed. A region is first tried this much wider than its guess, and is kept once a pass takes off
# less than the second share of its size.
WIDER, SETTLED = 0.03, 0.1
PART_SETTLED = 0.03  # Range against speed. The same for a part's region, whose size costs more
LEAST_WIDTH = 1e-5  # Speed. Lets a bound be strictly inside where nothing moves
# Range against speed. An end that its bound passes moves beyond that, by a share of the gap which
# grows with each pass.
MAX_PASSES, OVERSHOOT = 15, 0.25
# Safety. The region may reach this far beyond what is allowed. It must be beyond, as a region that
# ends at a limit would assume what is to be proved.
BEYOND_LIMITS_PU = 5e-4
BEYOND_WITH_PARTS_PU = 0.01  # Range. The same, where the parts' regions will take up the slack
# Range. A guess takes one power flow for directions this alike, and adds this for slack.
GUESS_ALIKE, GUESS_WIDER = 0.98, 0.08
OWN_EXCESS = 10  # Speed. Minimum headrooms over its anchors that earn a bound of its own
POWER_STEPS = 8  # Range. Of the iteration that finds the norm in which the map contracts most
# Speed. Currents are bounded closely down to this share of the largest disc, so that `max_loading`
# says something where no rating is near.
LOADING_WORTH_KNOWING = 0.6


@dataclass(frozen=True)
class Proof:
    """If `is_closed`, no point of the sets passes the extents. If not, they are only estimates."""

    is_closed: bool
    region: Region | None  # None where the voltages ran away, and there is no estimate either
    extents: Extents  # (quantities,)
    excess: Reals  # (quantities,) over what is allowed, in minimum headrooms
    broken: Indices  # those that are over by bounds of their own, and not just by their anchors'

    @property
    def holds(self) -> bool:
        return self.is_closed and bool((self.excess <= 0).all())

    def failure(self, point: OperatingPoint, allowed: Allowed) -> str:
        """Why it doesn't hold, for people."""
        if not len(self.broken):
            return "the voltages can't be bounded: the network may not carry these sets at all"
        worst = int(self.broken[self.excess[self.broken].argmax()])
        return allowed.failure(point, worst, self.extents.low, self.extents.high)


def prove(
    injections: Injections, allowed: Allowed, guess: Region, known: Multipliers | None = None
) -> Proof:
    """`guess` and `known`, in the order of its keys, only make the work shorter or tighter."""
    point = injections.point
    unknown = Extents.of_discs(point.base_values, np.full(len(point.base_values), np.inf))
    beyond_pu = BEYOND_WITH_PARTS_PU if injections.parts else BEYOND_LIMITS_PU
    extents, widest = deepcopy(unknown), widest_magnitudes(point, allowed, beyond_pu)
    is_closed, region = _enclose(injections, guess, known, widest, extents)
    if region is None:
        return Proof(False, None, unknown, unknown.high, np.empty(0, dtype=np.int64))

    prover, principal = Prover(injections, region, known), point.model.interpolation.principal
    not_ports = np.setdiff1d(principal, point.monitored.of_port)
    radius = unknown.high.copy()
    radius[principal] = prover.radius(principal)
    extents.put(not_ports, Extents.of_discs(point.base_values[not_ports], radius[not_ports]))
    prover.refine(extents, principal, *_worth_knowing(point, allowed, extents))

    if injections.parts:
        regions, each_extents, each_broken = [], [], []
        for number, part in enumerate(injections.parts):
            # The guess may be for other sets, whose sun was cut into fewer parts.
            like = guess.parts[: number + 1][-1] if guess.parts else region
            own = deepcopy(extents)
            regions.append(_narrowed(part, region, like, known, own) if number else region)
            prover = Prover(part, regions[-1], known)
            prover.refine(own, principal, allowed.low, allowed.high)
            each_broken.append(_bound_others(point, prover, allowed, own, radius))
            each_extents.append(own)
        extents, broken = reduce(Extents.with_also, each_extents), reduce(np.union1d, each_broken)
        region = replace(region, parts=tuple(regions))
    else:
        broken = _bound_others(point, prover, allowed, extents, radius)
    excess = _excess(point, allowed, extents)
    if is_closed and allowed.stress and (excess <= 0).all():
        excess = np.maximum(excess, found_excess(injections))
        broken = np.flatnonzero(excess > 0)
    return Proof(is_closed, region, extents, excess, broken)


def _bound_others(
    point: OperatingPoint, prover: Prover, allowed: Allowed, extents: Extents, radius: Reals
) -> Indices:
    """Fills in the `extents` that aren't principal. Returns the `broken` of a `Proof`."""
    interpolation = point.model.interpolation
    others = interpolation.anchors[:, 0] != np.arange(len(extents))
    extents.put(others, prover.interpolated(extents, radius)[others])

    excess = _excess(point, allowed, extents)
    doubtful = np.flatnonzero((excess > 0) & others)
    # Where an anchor is over by about as much, mending that one will mend both.
    anchors_excess = excess[interpolation.anchors[doubtful]].max(axis=1)
    doubtful = doubtful[(anchors_excess <= 0) | (excess[doubtful] > anchors_excess + OWN_EXCESS)]
    prover.refine(extents, doubtful, allowed.low, allowed.high)
    bounded = np.r_[interpolation.principal, doubtful]
    broken: Indices = bounded[_excess(point, allowed, extents)[bounded] > 0]
    return broken


def prove_afresh(point: OperatingPoint, sets: Sets, allowed: Allowed) -> Proof:
    """For sets with no multipliers to hand. A second try starts from the first one's region."""
    injections = Injections(point, sets)
    proof = prove(injections, allowed, guess_region(injections))
    if not proof.holds and proof.region is not None:
        proof = prove(injections, allowed, proof.region)
    if sets.are_idle and not proof.is_closed:
        # These add nothing to idle, so they only need bounds, however far past the limits.
        everywhere = np.full(len(allowed.low), np.inf)
        proof = prove(injections, Allowed(-everywhere, everywhere, None), guess_region(injections))
        excess = _excess(point, allowed, proof.extents)
        return replace(proof, excess=excess, broken=np.flatnonzero(excess > 0))
    return proof


def widest_magnitudes(
    point: OperatingPoint, allowed: Allowed, beyond_pu: float = BEYOND_LIMITS_PU
) -> Reals:
    """(2, ports) of `x`: a region that needs more is that of sets which break a limit."""
    of_port = point.monitored.of_port
    limits = np.stack([allowed.low - beyond_pu, allowed.high + beyond_pu])
    widest: Reals = limits[:, of_port] / np.abs(point.base_values[of_port])
    return widest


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
    flexible_kva, error_kva = injections.worst(sensitivities)
    states = point.solve_disturbed(
        np.tile(quantity[chosen], 2), turn, sensitivities, flexible_kva, 1e-4, error_kva
    )
    x = states.volts[states.converged] / point.base.volts
    region = Region.around(np.abs(x), np.angle(x)).widened(GUESS_WIDER, LEAST_WIDTH)
    return replace(region, parts=tuple(map(guess_region, injections.parts)))


def _enclose(
    injections: Injections,
    guess: Region,
    known: Multipliers | None,
    widest: Reals,
    extents: Extents,
) -> tuple[bool, Region | None]:
    """Whether the ports' voltages can't leave the region returned. Fills in their `extents`."""
    point, region = injections.point, guess.widened(WIDER, LEAST_WIDTH).within(widest)
    if not region.is_usable:
        return False, None
    base, of_port = point.base_values, point.monitored.of_port
    voltages, prover, is_closed = (
        np.unique(of_port),
        Prover(injections, guess.within(widest), known),
        False,
    )
    multipliers = prover.multipliers(prover.sides(voltages))
    bound = Bound(injections, multipliers)

    def region_of(bounds: Reals) -> Region:
        # From the base case, no voltage in the region is further than twice the largest.
        radius = 2 * region.magnitude.max(initial=1) * np.abs(base[voltages])
        discs = Extents.of_discs(base[voltages], radius)
        extents.put(voltages, discs.within(base, voltages, multipliers, bounds))
        return Region.of(extents[of_port], base[of_port])

    past = 0.0
    for number in range(1, MAX_PASSES + 1):
        found = region_of(bounds := bound.over(region))
        if is_closed or region.holds_strictly(found):
            # The bound is convex in the power, so with this it holds all the way from idle, even
            # for sets that leave idle out.
            found = region_of(np.maximum(bounds, bound.at_idle(region)))
        if not found.is_usable:
            return False, None
        is_closed = is_closed or region.holds_strictly(found)
        if is_closed:
            # No solution is outside `found`, so a further pass may assume that.
            following, is_done = found, found.size >= (1 - SETTLED) * region.size
        else:
            beyond = found.with_also(found.toward(region, -OVERSHOOT * number))
            following = beyond.widened(WIDER / 10, LEAST_WIDTH).within(widest)
            is_done = not following.is_usable or following.distance(region) < LEAST_WIDTH
            # Bounds that pass the limits, and don't come back, would only run away from here on.
            past_before, past = past, found.distance(found.within(widest))
            is_done |= number > 1 and past >= past_before > 0
        if is_done:
            break
        region = following
    if is_closed:
        return _contracts(injections, found), found
    return False, found.within(widest)


def _narrowed(
    injections: Injections,
    region: Region,
    guess: Region,
    known: Multipliers | None,
    extents: Extents,
) -> Region:
    """A smaller region, for injections whose solutions are all in this one. Cuts the `extents`."""
    base, of_port = injections.point.base_values, injections.point.monitored.of_port
    voltages, prover = np.unique(of_port), Prover(injections, guess, known)
    multipliers = prover.multipliers(prover.sides(voltages))
    bound = Bound(injections, multipliers)
    for _ in range(MAX_PASSES):
        cut = extents[voltages].within(base, voltages, multipliers, bound.over(region))
        extents.put(voltages, cut)
        found = Region.of(extents[of_port], base[of_port])
        region, before = found.within(region.magnitude), region
        if region.size >= (1 - PART_SETTLED) * before.size:
            break
    return region


def _excess(point: OperatingPoint, allowed: Allowed, extents: Extents) -> Reals:
    over = np.maximum(allowed.low - extents.low, extents.high - allowed.high) / point.min_headroom
    return np.where(np.isnan(over), np.inf, over)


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
