"""The design problem's variables: which there are, where they stand, and their values in kW.

Box variables count from the firm amount. `problem` writes the rows over them.
"""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from solver_core.allocation.answer import CohortAllocation
from solver_core.allocation.programme import ABSENT, Builder, keys_for
from solver_core.allocation.rights import Rights
from solver_core.arrays import Indices, Reals
from solver_core.customers import EXPORT, IMPORT, SIGNS, Customers
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

# Shares that are strictly by weight leave the problem no interior.
LEAST_SIGMA = 1e-6
SETPOINT = 2  # beside EXPORT and IMPORT, in a customer's variables


class Kind(IntEnum):
    """The kinds of variable and row, for their keys."""

    BOX = auto()
    CENTRE = auto()
    CERTIFICATE = auto()
    BUDGET = auto()
    TOTAL = auto()
    LOG = auto()
    FLOOR = auto()
    FAIR = auto()
    NETWORK = auto()
    BOX_LIMIT = auto()
    ELLIPSOID_LIMIT = auto()
    EXPORT_CERTIFICATE_LIMIT = auto()
    IMPORT_CERTIFICATE_LIMIT = auto()
    SETPOINT_LIMIT = auto()
    ELLIPSOID_BUDGET = auto()
    BOX_BUDGET = auto()


def keys(kind: Kind, entities: Indices, side: int = 0, cohort: int = 0) -> Indices:
    return keys_for((cohort * len(Kind) + kind) * 3 + side, entities)


@dataclass(frozen=True)
class CohortVariables:
    members: Indices  # those with some active-power capability
    columns: slice
    centre: Indices
    certificates: dict[int, Indices]  # by side
    budget: Indices  # (rows,) absent where the cohort can't load the row
    firm_load: Reals  # (rows,) what the members' firm amounts put on each


class Variables:
    """Adds them to a builder: the independent customers', each cohort's, then the fair totals."""

    def __init__(
        self,
        builder: Builder,
        customers: Customers,
        policy: Policy,
        rights: Rights,
        rows: Constraints,
    ) -> None:
        """`rights.usable_headroom` is for these `rows` alone."""
        self._builder, self._customers, self._policy = builder, customers, policy
        self._rights, self._rows = rights, rows
        active = customers.max_kw.max(axis=0) > 0
        groups = {name: m[active[m]] for name, m in customers.cohorts.items() if active[m].any()}
        alone = ~active | (customers.cohort_number < 0)
        self.alone = np.flatnonzero(alone)

        sigma = np.maximum([policy.sigma_export, policy.sigma_import], LEAST_SIGMA)
        total_weight = rights.weight_kw.sum(axis=1)
        self.fair_sides = [s for s in (EXPORT, IMPORT) if sigma[s] < 1 and total_weight[s]]
        self.share = rights.weight_kw * ((1 - sigma) / np.maximum(total_weight, 1e-300))[:, None]
        # Strictly by weight, no weight means no box; a logarithm of nearly nothing would be noise.
        self._typical_kw = rights.typical_kw.copy()
        for side in self.fair_sides:
            if sigma[side] == LEAST_SIGMA:
                self._typical_kw[side, alone & (rights.weight_kw[side] == 0)] = 0

        self.own = np.full((len(customers.ids), 3), ABSENT)
        self._add_own(self.alone, boxes=True)
        self.cohorts = {name: self._add_cohort(k, groups[name]) for k, name in enumerate(groups)}
        self.first_total, self.total = builder.columns, np.full(2, ABSENT)
        for side in self.fair_sides if builder.columns else ():
            typical = self._typical_kw[side].sum(keepdims=True)
            [self.total[side]] = builder.variables(
                keys(Kind.TOTAL, np.arange(1), side), typical, 0.5
            )

    def cohort_allocation(self, name: str, values: Reals, shape_kw: Reals) -> CohortAllocation:
        cohort = self.cohorts[name]
        toward = shape_kw.sum(axis=0)
        toward = shape_kw @ toward / np.linalg.norm(toward)
        points = values[cohort.centre] + np.outer(SIGNS, toward)
        for side, point in cohort.certificates.items():
            # Certificates are not unique. The ellipsoid's own extreme is, where it will do.
            owed_kw = self.share[side, cohort.members].sum() * values[self.total[side]]
            owed_kw += self._rights.firm_kw[side, cohort.members].sum()
            if SIGNS[side] * points[side].sum() < owed_kw:
                points[side] = values[point]
        return CohortAllocation(cohort.members, values[cohort.centre], shape_kw, points)

    def _add_own(self, who: Indices, boxes: bool) -> None:
        """Each customer's two sides and its setpoint, next to each other."""
        free_kvar = self._customers.max_kvar.max(axis=0)
        free_kvar = free_kvar * (self._policy.reactive_setpoints == "optimised")
        typical = np.c_[self._typical_kw.T * boxes, free_kvar / 2][who]
        position, part = np.nonzero(typical > 0)
        self.own[who[position], part] = self._builder.variables(
            keys(Kind.BOX, who[position] * 3 + part),
            typical[position, part],
            np.where(part == SETPOINT, 0.0, 0.5),
        )

    def _add_cohort(self, number: int, members: Indices) -> CohortVariables:
        builder, rights = self._builder, self._rights
        first, max_kw = builder.columns, self._customers.max_kw[:, members]
        typical = max_kw.max(axis=0) / 2
        middle = (max_kw[EXPORT] - max_kw[IMPORT]) / 8 / typical
        centre = builder.variables(keys(Kind.CENTRE, members), typical, middle)
        certificates = {
            side: builder.variables(keys(Kind.CERTIFICATE, members, side), typical, middle)
            for side in self.fair_sides
            if rights.above_firm_kw[side, members].any()
        }
        self._add_own(members, boxes=self._policy.objective == "two_sided")
        per_limit_kw = self._rows.per_limit_kw[:, :, members]
        reach, firm = (box_use(per_limit_kw, kw) for kw in (max_kw, rights.firm_kw[:, members]))
        loaded = np.flatnonzero(reach > 0)
        budget = np.full(len(reach), ABSENT)
        budget[loaded] = builder.variables(
            keys(Kind.BUDGET, self._rows.key[loaded], cohort=number),
            np.minimum(reach, rights.usable_headroom + firm)[loaded] / 2,
            1.0,
        )
        columns = slice(first, builder.columns)
        return CohortVariables(members, columns, centre, certificates, budget, firm)
