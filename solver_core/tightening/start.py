"""Where the rounds start: from a coarse solution of the linear problem."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.working_set import Allocator
from solver_core.customers import Customers
from solver_core.envelopes.lift import lift
from solver_core.limits.constraints import Constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.injections import Injections
from solver_core.proof.prove import guess_region
from solver_core.proof.region import Region
from solver_core.tightening.candidates import Candidate
from solver_core.tightening.margins import in_outcomes
from solver_core.tightening.narrowing import narrowed

OUTCOME_ROUNDS = 1  # Speed. Each costs a fraction of a round with a proof, and may spare one


def first_candidate(
    point: OperatingPoint, linear: Constraints, allocator: Allocator
) -> tuple[Candidate, Region]:
    """Sets and a region to choose the first planes for. They are never published."""
    customers = point.customers
    allocation = allocator.coarse(customers, point.policy, linear)
    sets = lift(customers, point.policy, linear, allocation)
    injections = Injections(point, sets)
    for _ in range(OUTCOME_ROUNDS if injections.outcomes else 0):
        constraints = in_outcomes(linear, injections)
        allocation = allocator.coarse(customers, point.policy, constraints)
        sets = lift(customers, point.policy, constraints, allocation)
        injections = Injections(point, sets)
    region = guess_region(injections)
    start = Candidate(customers, linear, allocation, sets)
    if (customers := narrowed(point, linear, sets, region)) is point.customers:
        return start, region
    start = narrowed_start(start, customers)
    return start, guess_region(Injections(point, start.sets))


def narrowed_start(start: Candidate, customers: Customers) -> Candidate:
    polytopes = {
        name: replace(each, sides=np.minimum(each.sides, customers.sides_of(each.members)))
        for name, each in start.sets.polytopes.items()
    }
    return replace(start, customers=customers, sets=replace(start.sets, polytopes=polytopes))
