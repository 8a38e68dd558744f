"""Where the rounds start: from a coarse solution, or from the last interval's sets."""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.customers import Customers
from solver_core.envelopes.lift import lift
from solver_core.limits.constraints import Constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.injections import Injections
from solver_core.proof.prove import guess_region
from solver_core.proof.region import Region
from solver_core.tightening.candidates import (
    Candidate,
)
from solver_core.tightening.narrowing import narrowed

LIKE_CAPABILITY = 0.2  # Speed. The last interval's sets are a start while capability is this alike


@dataclass
class WarmStart:
    """What one design leaves for the next on the same port model. None of it is trusted."""

    allocator: Allocator
    last: Candidate | None = None


def first_candidate(
    point: OperatingPoint, linear: Constraints, warm_start: WarmStart
) -> tuple[Candidate, Region]:
    """Sets and a region to choose the first planes for. They are never published."""
    customers, last = point.customers, warm_start.last
    if (
        last is not None
        and _are_alike(last.customers, customers)
        and (region := guess_region(Injections(point, last.sets))).is_usable
        and narrowed(point, linear, last.sets, region) is customers
    ):
        stale = replace(last.allocation, objective=np.nan)  # so that it counts as coarse
        return Candidate(customers, linear, stale, last.sets), region
    allocation = warm_start.allocator.coarse(customers, point.policy, linear)
    sets = lift(customers, point.policy, linear, allocation)
    region = guess_region(Injections(point, sets))
    start = Candidate(customers, linear, allocation, sets)
    if (customers := narrowed(point, linear, sets, region)) is point.customers:
        return start, region
    start = narrowed_start(start, customers)
    return start, guess_region(Injections(point, start.sets))


def _are_alike(last: Customers, customers: Customers) -> bool:
    same_cohorts = np.array_equal(last.cohort_number, customers.cohort_number)
    return same_cohorts and np.allclose(last.sides, customers.sides, rtol=LIKE_CAPABILITY)


def narrowed_start(start: Candidate, customers: Customers) -> Candidate:
    polytopes = {
        name: replace(each, sides=np.minimum(each.sides, customers.sides_of(each.members)))
        for name, each in start.sets.polytopes.items()
    }
    return replace(start, customers=customers, sets=replace(start.sets, polytopes=polytopes))
