"""Design, prove and tighten, round after round, until the proof holds."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.customers import Customers
from solver_core.envelopes.sets import Sets, both_ways
from solver_core.errors import DesignError
from solver_core.limits.constraints import Constraints, linear_constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.sharing import box_use
from solver_core.proof.bound import Multipliers
from solver_core.proof.injections import Injections
from solver_core.proof.prove import guess_region, prove, widest_magnitudes
from solver_core.proof.region import Region
from solver_core.proof.stress import Allowed
from solver_core.tightening.candidates import Candidate, candidate_for
from solver_core.tightening.margins import damped, excess_on, in_outcomes, no_looser, wasted_share
from solver_core.tightening.narrowing import may_narrow, one_sided
from solver_core.tightening.planes import planes_above
from solver_core.tightening.shrinking import shrunk
from solver_core.tightening.sky import charged_as_before, fitted_to_sky
from solver_core.tightening.start import first_candidate, narrowed_start

# Range against speed. While the sets are far from their limits, the planes are chosen afresh, in up
# to so many rounds. Then they stay, and the margins only grow, faster each time, so the rounds end.
FRESH_ROUNDS, FIXED_ROUNDS = 7, 5
NEAR_EXCESS = 40  # Range against speed. In minimum headrooms: under 0.001 pu, the planes will do
# Speed. New planes make up for the last excess, but the sets then shift again, by about this share.
EXCESS_AGAIN = 0.3
STALLED = 0.1  # Speed. A round that changes the excess by less than this share has no more to give
OVERDONE = 0.85  # Range. Below this share of a near miss's range, shrinking that one is tried too
# Range against speed. Proved sets are redone if this share of the priced headroom is unused, until
# that moves the limits by less than the same share.
WASTE = 0.015
FOR_FIRM = (0.5, 0.2, 0.05)  # Range. What members keep, in turn, if they crowd out firm amounts
ONE_SIDED_GAIN = 1.25  # Range. Members give up a direction only for this many times the range


def proved_design(point: OperatingPoint, allowed: Allowed, allocator: Allocator) -> Candidate:
    """Raises `DesignError` if not even idle can be bounded."""
    linear = linear_constraints(point)
    start, region = first_candidate(point, linear, allocator)
    customers, firm_kw = start.customers, point.customers.firm_kw

    def with_members(narrower: Customers) -> Candidate:
        again = narrowed_start(start, narrower)
        guess = guess_region(Injections(point, again.sets))
        return _in_rounds(point, allowed, again, guess, allocator)

    def firm_given_kw(candidate: Candidate) -> float:
        return float(np.minimum(candidate.sets.limit_kw, firm_kw).sum())

    best = _in_rounds(point, allowed, start, region, allocator)
    if may_narrow(point) and (best.sets.limit_kw < firm_kw).any() and _firm_fits(point, linear):
        # Firm amounts come before range, and it is the members' margins that crowd them out.
        for scale in FOR_FIRM:
            trial = with_members(
                customers.toward(firm_kw, np.where(customers.cohort_number < 0, 1, scale))
            )
            if (trial.sets.limit_kw >= firm_kw).all():
                best = trial
                break
    if may_narrow(point) and best.constraints.is_tight.any() and not best.sets.are_one_sided:
        # Members can offset each other on a tight limit only if they all keep to one side of idle.
        worth_kw = ONE_SIDED_GAIN * _range_kw(best.sets)
        narrower = one_sided(customers, start.sets)
        if narrower is not None and _range_kw(narrowed_start(start, narrower).sets) > worth_kw:
            trial = with_members(narrower)
            if _range_kw(trial.sets) > worth_kw and firm_given_kw(trial) >= firm_given_kw(best):
                best = trial
    return best


def _range_kw(sets: Sets) -> float:
    most, least = sets.support_points(both_ways(len(sets.setpoint_kvar))).real.sum(axis=1)
    return float(most - least)


def _are_alike(one: Sets, other: Sets) -> bool:
    return bool(np.abs(one.limit_kw - other.limit_kw).sum() <= WASTE * other.limit_kw.sum())


def _firm_fits(point: OperatingPoint, linear: Constraints) -> bool:
    return bool((box_use(linear.per_limit_kw, point.customers.firm_kw) < linear.headroom).all())


def _in_rounds(
    point: OperatingPoint, allowed: Allowed, latest: Candidate, region: Region, allocator: Allocator
) -> Candidate:
    """`latest` is a start, with the linear constraints."""
    linear, widest = latest.constraints, widest_magnitudes(point, allowed)
    quantities, kept = point.model.interpolation.principal, np.empty(0, dtype=np.int64)
    known: Multipliers | None = None
    best: Candidate | None = None
    nearest, least_excess = latest, np.inf  # of those that failed
    excess, fixed_rounds = np.inf, 0
    for number in range(FRESH_ROUNDS + FIXED_ROUNDS):
        if not (region := region.within(widest)).is_usable:
            break
        injections = Injections(point, latest.sets)
        planes, known = planes_above(injections, region, quantities, kept, known)
        if fixed_rounds:
            if injections.leans_on_sky:
                planes = charged_as_before(planes, injections, latest.constraints)
            planes = no_looser(planes, latest, 2 ** (fixed_rounds - 1))
        elif number and (point.has_curves or number > 1 or excess > NEAR_EXCESS):
            planes = damped(planes, latest.sets)
        elif number:
            planes = planes.with_margin(planes.margin + EXCESS_AGAIN * excess_on(planes, latest))
        # Limits that the last sets came nowhere near keep their linear constraints.
        constraints = planes + in_outcomes(linear[~np.isin(linear.key, planes.key)], injections)
        try:
            if injections.leans_on_sky and not fixed_rounds:
                latest = fitted_to_sky(constraints, injections, latest, allocator)
            else:
                latest = candidate_for(point, latest.customers, constraints, allocator)
        except DesignError:
            break  # margins that leave nearly nothing can defeat both engines
        proof = prove(Injections(point, latest.sets), allowed, region, known)
        latest = replace(latest, proof=proof)
        excess_before, excess = excess, proof.excess[proof.broken].max(initial=0)
        is_stalled = (
            number > 1 and fixed_rounds != 1 and abs(excess - excess_before) < STALLED * excess
        )
        if proof.region is None or (is_stalled and fixed_rounds):
            break
        if not proof.holds and 0 < excess < least_excess:
            nearest, least_excess = latest, excess
        may_choose_again = number + 1 < FRESH_ROUNDS
        if proof.holds:
            has_settled = best is not None and _are_alike(best.sets, latest.sets)
            if best is None or latest.allocation.objective > best.allocation.objective:
                best = latest
            if has_settled or not may_choose_again or wasted_share(point, latest, proof) < WASTE:
                break
        is_far = (
            proof.holds
            or number == 0
            or (excess > NEAR_EXCESS and not (is_stalled or fixed_rounds))
        )
        known, fixed_rounds = (
            (None, 0) if is_far and may_choose_again else (known, fixed_rounds + 1)
        )
        region, kept, quantities = proof.region, planes.key, np.union1d(quantities, proof.broken)
    if best is None:
        failed = latest if nearest.allocation.is_coarse else nearest
        if failed.allocation.is_coarse:
            failed = candidate_for(
                point, failed.customers, linear, Allocator(allocator.solver.engine)
            )
        return shrunk(point, allowed, failed)
    if (
        fixed_rounds
        and _range_kw(best.sets) < OVERDONE * _range_kw(nearest.sets)
        and least_excess < np.inf
    ):
        # A trusted curve's help is lost as the limits fall, so margins can run away.
        return max(best, shrunk(point, allowed, nearest), key=lambda each: _range_kw(each.sets))
    return best
