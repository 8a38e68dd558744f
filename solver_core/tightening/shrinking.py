"""The last resort, where the rounds don't end in a proof: every set gets smaller."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.envelopes.lift import lift
from solver_core.errors import DesignError
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.sharing import box_use
from solver_core.proof.prove import Proof, prove_afresh
from solver_core.proof.stress import Allowed
from solver_core.tightening.candidates import Candidate

BISECTIONS = 7  # Range against speed. The scale is found to under 1 %


def shrunk(point: OperatingPoint, allowed: Allowed, failed: Candidate) -> Candidate:
    """The largest proved scale, toward the firm amounts or, if they fail too, toward idle.

    Sets that are idle alone add nothing to idle, so they stand even where its bounds are too loose
    to show that.
    """
    allocation = failed.allocation
    best, proof = _scaled(point, allowed, failed, allocation, 0.0)
    if not proof.holds and allocation.firm_kw.any():
        allocation = replace(allocation, firm_kw=np.zeros_like(allocation.firm_kw))
        best, proof = _scaled(point, allowed, failed, allocation, 0.0)
    if not proof.is_closed:
        raise DesignError(
            "the voltages can't be bounded even with no flexible power: the fixed load, with its "
            "forecast error, is too near to what the network can carry"
        )
    too_large = 1.0
    for _ in range(BISECTIONS * proof.holds):
        trial, proof = _scaled(point, allowed, failed, allocation, (best.scale + too_large) / 2)
        best, too_large = (trial, too_large) if proof.holds else (best, trial.scale)
    return best


def _scaled(
    point: OperatingPoint, allowed: Allowed, failed: Candidate, allocation: Allocation, scale: float
) -> tuple[Candidate, Proof]:
    customers = failed.customers.toward(allocation.firm_kw, scale)
    constraints = failed.constraints
    firm_use = box_use(constraints.per_limit_kw, allocation.firm_kw)
    headroom = firm_use + scale * (constraints.usable_headroom - firm_use)
    constraints = replace(
        constraints,
        headroom=headroom,
        min_headroom=np.maximum(scale * constraints.min_headroom, 1e-12),
        margin=np.zeros(len(headroom)),
    )
    allocation = allocation.scaled(scale)
    sets = lift(customers, point.policy, constraints, allocation)
    proof = prove_afresh(point, sets, allowed)
    return Candidate(customers, constraints, allocation, sets, proof, scale), proof
