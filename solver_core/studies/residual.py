"""The paper's sets in active power alone: the designed boxes, and the residual polytope.

They spend the same spare headroom as the published P-Q sets, so they are for study only.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.boxes import box_support
from solver_core.customers import SIGNS, Customers
from solver_core.envelopes.polytope import make_polytope
from solver_core.envelopes.sets import both_ways
from solver_core.envelopes.support import support_points
from solver_core.polytope import Polytope
from solver_core.studies.designs import Design


@dataclass(frozen=True)
class Residual:
    """Participants are the independent customers, then the cohorts."""

    polytopes: dict[str, Polytope]  # over each cohort's flexible members; q is from the setpoint
    support_kw: Reals  # (2, participants) the largest export and import
    certified_kw: Reals  # (2, participants) the same, by the fairness certificates

    @property
    def range_kw(self) -> float:
        return float(self.support_kw.sum())


def residual_sets(design: Design) -> Residual:
    customers, allocation = design.point.customers, design.candidate.allocation
    polytopes = _polytopes(design)
    support_kw, certified_kw = np.zeros((2, 2, len(customers.cohorts)))
    for k, name in enumerate(customers.cohorts):
        if name in polytopes:
            everyone = both_ways(len(polytopes[name].members))
            support_kw[:, k] = SIGNS * support_points(polytopes[name], everyone).real.sum(axis=1)
            certified_kw[:, k] = SIGNS * allocation.cohorts[name].certificates_kw.sum(axis=1)
    boxes_kw = allocation.box_kw[:, customers.independent]
    return Residual(polytopes, np.c_[boxes_kw, support_kw], np.c_[boxes_kw, certified_kw])


def _polytopes(design: Design) -> dict[str, Polytope]:
    """A cohort gets what the boxes leave of each constraint: the paper's `b_res`.

    The paper has one cohort. Several share what is spare by what each could put on the constraint.
    """
    # The constraints hold only within the capability that the design kept for the members.
    customers, constraints = design.candidate.customers, design.candidate.constraints
    allocation = design.candidate.allocation
    spare = np.maximum(constraints.usable_headroom - allocation.usage(constraints), 0)
    claims = {
        name: box_support(constraints.per_kw[:, cohort.active], customers.max_kw[:, cohort.active])
        for name, cohort in allocation.cohorts.items()
    }
    claimed = np.maximum(sum(claims.values()), 1e-300)
    polytopes = {}
    for name, cohort in allocation.cohorts.items():
        members = cohort.active
        bounds = cohort.budget(constraints, allocation.box_kw) + spare * (claims[name] / claimed)
        sides = np.zeros((2, 2 * len(members)))
        sides[:, ::2] = _capability_kw(customers, members, allocation.setpoint_kvar)
        sensitivities = constraints.per_kw[:, members].astype(complex)
        polytopes[name] = make_polytope(members, sensitivities, bounds, bounds, sides, prune=True)
    return polytopes


def _capability_kw(customers: Customers, members: Indices, setpoint_kvar: Reals) -> Reals:
    """(2, members) what each inverter's circle leaves at its reactive setpoint."""
    owner, normals, bounds = customers.circle_facets
    left_kw = (bounds - normals.imag * setpoint_kvar[owner]) / np.abs(normals.real)
    max_kw = customers.max_kw.copy()
    np.minimum.at(max_kw, ((normals.real < 0).astype(np.int64), owner), np.maximum(left_kw, 0))
    return max_kw[:, members]
