"""Candidate sets, from constraints, and the linear design that takes them with no proof."""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.working_set import Allocator
from solver_core.arrays import Reals, along
from solver_core.customers import Customers
from solver_core.envelopes.lift import lift
from solver_core.envelopes.sets import Sets
from solver_core.limits.constraints import Constraints, linear_constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.prove import Proof

# Range against speed. Smaller sets wake less volt-var, so its allowance is found in rounds, and
# whole steps would overshoot.
ROUNDS_WITH_CURVES, CURVE_DAMPING = 5, 0.6
RESPONSE_TOLERANCE_PU = 1e-5


@dataclass(frozen=True)
class Candidate:
    """Sets, what they were made from, and what was proved of them."""

    customers: Customers  # with the members as narrowed
    constraints: Constraints
    allocation: Allocation
    sets: Sets
    proof: Proof | None = None
    scale: float = 1.0  # below one once they are shrunk


def candidate_for(
    point: OperatingPoint, customers: Customers, constraints: Constraints, allocator: Allocator
) -> Candidate:
    allocation = allocator.allocate(customers, point.policy, constraints)
    sets = lift(customers, point.policy, constraints, allocation)
    return Candidate(customers, constraints, allocation, sets)


def linear_design(point: OperatingPoint, allocator: Allocator) -> Candidate:
    """Sets that hold in the linear model, with its allowances for the disturbances."""
    constraints = linear_constraints(point)
    latest = candidate_for(point, point.customers, constraints, allocator)
    for _ in range(ROUNDS_WITH_CURVES * point.has_curves):
        step = _volt_var_use(point, constraints, latest.sets) - constraints.margin
        constraints = constraints.with_margin(constraints.margin + CURVE_DAMPING * step)
        latest = candidate_for(point, point.customers, constraints, allocator)
    return latest


def _volt_var_use(point: OperatingPoint, constraints: Constraints, sets: Sets) -> Reals:
    """(constraints,) what the curves put on each, as they respond at its worst point."""
    sensitivities, target = constraints.sensitivities, (constraints.quantity, constraints.turn)
    flexible_kva = sets.support_points(sensitivities)
    states = point.solve_disturbed(*target, sensitivities, flexible_kva, RESPONSE_TOLERANCE_PU)
    whole_kva = (
        point.model.per_customer(states.volts * np.conj(states.amps) / point.model.share) / 1000
    )
    others_kva = point.customers.fixed_kva + flexible_kva + point.error.worst(sensitivities)
    return along(sensitivities, whole_kva - others_kva) * states.converged
