"""The design problem's variables: which there are, and their columns in the programme.

`problem` defines them. A box's variables count from its firm amounts, so zero is always allowed.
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

# Range. Shares that are strictly by weight leave the problem no interior, which both engines need.
# So a sigma of zero is raised to this, and a share may be short by a millionth.
LEAST_SIGMA = 1e-6
SETPOINT = 2  # the place of `q` among a customer's variables, after EXPORT and IMPORT
USE = 3  # the place of its expected export, with its expected import next


class Kind(IntEnum):
    """The kinds of variable and row. A key names one, so that a warm start can find it again."""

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
    USE = auto()
    USE_LOG = auto()


def keys(kind: Kind, entities: Indices, side: int = 0, cohort: int = 0) -> Indices:
    """A key for each of these customers or constraints, unique to the kind, side and cohort."""
    return keys_for((cohort * len(Kind) + kind) * 3 + side, entities)


@dataclass(frozen=True)
class CohortVariables:
    """The columns of one cohort's variables."""

    members: Indices  # those with some active-power capability
    columns: slice
    centre: Indices  # (members,) `g`
    certificates: dict[int, Indices]  # `x^+` and `x^-` by side, each (members,)
    budget: Indices  # (constraints,) `beta`; ABSENT where the cohort can't load the constraint
    firm_load: Reals  # (constraints,) what the members' firm amounts put on each


class Variables:
    """Adds the independent customers' variables to a builder, then each cohort's, then the totals.

    Attributes:
        alone: The independent customers, and the members that have no active-power capability.
        own: (customers, 5) the columns of each one's export, import, setpoint and two expected
            uses, or ABSENT.
        fair_sides: Those of EXPORT and IMPORT that have a fairness rule.
        share: (2, customers) the part of the total that each is owed: `(1 - sigma)` by weight.
        floor_kw: (2, customers) what is owed in its place to those who share by use.
        total: (2,) the columns of `T^+` and `T^-`, or ABSENT.
    """

    def __init__(
        self,
        builder: Builder,
        customers: Customers,
        policy: Policy,
        rights: Rights,
        constraints: Constraints,
    ) -> None:
        """`rights.usable_headroom` is for these `constraints` alone."""
        self._builder, self._customers, self._policy = builder, customers, policy
        self._rights, self._constraints = rights, constraints
        active = customers.max_kw.max(axis=0) > 0
        groups = {name: m[active[m]] for name, m in customers.cohorts.items() if active[m].any()}
        alone = ~active | (customers.cohort_number < 0)
        self.alone = np.flatnonzero(alone)

        sigma = np.maximum([policy.sigma_export, policy.sigma_import], LEAST_SIGMA)
        total_weight = rights.weight_kw.sum(axis=1)
        self.fair_sides = [s for s in (EXPORT, IMPORT) if sigma[s] < 1 and total_weight[s]]
        self.share = rights.weight_kw * ((1 - sigma) / np.maximum(total_weight, 1e-300))[:, None]
        self.floor_kw = (1 - sigma)[:, None] * rights.equal_kw * rights.use.is_known
        # Strictly by weight, no weight means no box; a logarithm of nearly nothing would be noise.
        self._typical_kw = rights.typical_kw.copy()
        for side in self.fair_sides:
            if sigma[side] == LEAST_SIGMA:
                self._typical_kw[side, alone & (rights.weight_kw[side] == 0)] = 0

        self.own = np.full((len(customers.ids), USE + 2), ABSENT)
        self._add_own(self.alone, boxes=True)
        self.cohorts = {name: self._add_cohort(k, groups[name]) for k, name in enumerate(groups)}
        self.first_total, self.total = builder.columns, np.full(2, ABSENT)
        for side in self.fair_sides if builder.columns else ():
            typical = self._typical_kw[side].sum(keepdims=True)
            [self.total[side]] = builder.variables(
                keys(Kind.TOTAL, np.arange(1), side), typical, 0.5
            )

    def cohort_allocation(self, name: str, values: Reals, shape_kw: Reals) -> CohortAllocation:
        """Read one cohort's part of a solution, from the `values` of all the variables in kW."""
        cohort = self.cohorts[name]
        toward = shape_kw.sum(axis=0)
        toward = shape_kw @ toward / np.linalg.norm(toward)
        points = values[cohort.centre] + np.outer(SIGNS, toward)
        for side, point in cohort.certificates.items():
            # Many points may serve as a certificate. The ellipsoid's own support point is the same
            # from either engine, so it is preferred wherever it gives the fair share.
            owed_kw = self.share[side, cohort.members].sum() * values[self.total[side]]
            owed_kw += self._rights.firm_kw[side, cohort.members].sum()
            if SIGNS[side] * points[side].sum() < owed_kw:
                points[side] = values[point]
        return CohortAllocation(cohort.members, values[cohort.centre], shape_kw, points)

    def _add_own(self, who: Indices, boxes: bool) -> None:
        """Each customer's own variables, next to each other."""
        free_kvar = self._customers.max_kvar.max(axis=0)
        free_kvar = free_kvar * (self._policy.reactive_setpoints == "optimised")
        use_kw = np.minimum(self._typical_kw, self._rights.use.mean_kw)
        typical = np.c_[self._typical_kw.T * boxes, free_kvar / 2, use_kw.T][who]
        position, part = np.nonzero(typical > 0)
        self.own[who[position], part] = self._builder.variables(
            keys(Kind.BOX, who[position] * (USE + 2) + part),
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
        per_limit_kw = self._constraints.per_limit_kw[:, :, members]
        most_use = box_use(per_limit_kw, max_kw)
        firm = box_use(per_limit_kw, rights.firm_kw[:, members])
        loaded = np.flatnonzero(most_use > 0)
        budget = np.full(len(most_use), ABSENT)
        budget[loaded] = builder.variables(
            keys(Kind.BUDGET, self._constraints.key[loaded], cohort=number),
            np.minimum(most_use, rights.usable_headroom + firm)[loaded] / 2,
            1.0,
        )
        columns = slice(first, builder.columns)
        return CohortVariables(members, columns, centre, certificates, budget, firm)
