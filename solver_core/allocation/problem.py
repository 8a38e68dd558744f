"""The design problem, written once for both engines.

Independent customers get boxes and each cohort an ellipsoid. On every network row a cohort has a
*budget* that covers idle, its ellipsoid, its fairness certificates and its members' boxes; the
budgets and the independent boxes share the row's room.
"""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.programme import ABSENT, Builder, Programme, Solution, Term
from solver_core.allocation.rights import Rights
from solver_core.allocation.variables import SETPOINT, CohortVariables, Kind, Variables, keys
from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import EXPORT, IMPORT, SIGNS, Customers
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

MEMBER_BOX_WEIGHT = 0.5


class Problem:
    """The programme for a working set of rows, and the way back from its solution."""

    def __init__(
        self,
        customers: Customers,
        policy: Policy,
        rights: Rights,
        rows: Constraints,
        working: Indices,
    ) -> None:
        self._customers, self._policy = customers, policy
        self._rights = replace(rights, usable_headroom=rights.usable_headroom[working])
        self._rows, self._working, self._row_count = rows[working], working, len(rows)
        self._builder, self.fixed_objective = Builder(), 0.0
        self._variables = Variables(self._builder, customers, policy, self._rights, self._rows)
        self._own = self._variables.own
        self.programme = self._write()

    def allocation(self, solution: Solution | None, objective: float) -> Allocation:
        """Read a solution. There is none where nothing was left to decide."""
        programme, rights, variables = self.programme, self._rights, self._variables
        price, values = np.zeros(self._row_count), np.zeros(1)
        cohorts = {}
        if programme is not None and solution is not None:
            values = np.r_[solution.x * programme.column_scale, 0.0]  # ABSENT reads the zero
            prices = (solution.multipliers / programme.row_scale)[programme.shared_rows]
            price[self._working] = prices[: len(self._working)]
            for name, shape in zip(variables.cohorts, solution.shapes, strict=True):
                shape_kw = programme.column_scale[variables.cohorts[name].centre, None] * shape
                cohorts[name] = variables.cohort_allocation(name, values, shape_kw)
        own = values[self._own].T
        max_kvar = self._customers.max_kvar
        return Allocation(
            box_kw=rights.firm_kw + np.clip(own[:2], 0, rights.above_firm_kw),
            firm_kw=rights.firm_kw,
            setpoint_kvar=np.clip(own[SETPOINT], -max_kvar[1], max_kvar[0]) + 0.0,
            cohorts=cohorts,
            objective=objective,
            price=price,
        )

    def _write(self) -> Programme | None:
        builder, variables, alone = self._builder, self._variables, self._variables.alone
        self._box_rows(alone, weight=1.0)
        if not builder.columns:
            return None
        self._setpoint_rows(alone)
        for side in variables.fair_sides:
            owed = alone[variables.share[side, alone] > 0]
            share = variables.total[side, None], variables.share[side, owed, None]
            builder.add(keys(Kind.FAIR, owed, side), [(self._own[owed, side, None], -1.0), share])
        small_rows = builder.rows
        for number, cohort in enumerate(variables.cohorts.values()):
            self._cohort_rows(number, cohort)
        shared = builder.rows
        self._shared_rows()
        sizes = (self._own[alone] != ABSENT).sum(axis=1)
        starts = np.r_[0, sizes[sizes > 0].cumsum()]
        return builder.finish(
            starts, small_rows, variables.first_total, shared, self.fixed_objective
        )

    def _box_rows(self, who: Indices, weight: float) -> None:
        """The logarithms of the boxes, and their limits."""
        firm_kw, max_kw = self._rights.firm_kw[:, who], self._customers.max_kw[:, who]
        own, add = self._own[who], self._builder.add
        if self._policy.objective == "volume":
            has = max_kw.any(axis=0)
            self._logs(who[has], EXPORT, own[has, :2], firm_kw.sum(axis=0)[has], np.ones(has.sum()))
        priority = np.array([self._policy.export_priority, 1 - self._policy.export_priority])
        for side in (EXPORT, IMPORT):
            free = own[:, side] != ABSENT
            floored = free
            if self._policy.objective == "two_sided":
                has = max_kw[side] > 0
                weights = weight * np.where(max_kw[1 - side] > 0, priority[side], 1.0)[has]
                self._logs(who[has], side, own[has, side, None], firm_kw[side, has], weights)
                floored = free & (firm_kw[side] > 0)
            add(keys(Kind.FLOOR, who[floored], side), [(own[floored, side, None], -1.0)])

        position, label, normal, bound = self._capability(who)
        facing = np.where(normal.real > 0, EXPORT, IMPORT)
        columns = np.c_[own[position, facing], own[position, SETPOINT]]
        needed = (columns[:, 0] != ABSENT) | (normal.imag != 0)
        coefficients = np.c_[np.abs(normal.real), normal.imag]
        bound = bound - coefficients[:, 0] * firm_kw[facing, position]
        terms = [(columns[needed], coefficients[needed])]
        add(keys(Kind.BOX_LIMIT, label[needed]), terms, bound[needed])

    def _logs(
        self, who: Indices, side: int, columns: Indices, firm_kw: Reals, weights: Reals
    ) -> None:
        free = (columns != ABSENT).any(axis=1)
        fixed = ~free & (firm_kw > 0)
        self.fixed_objective += float(weights[fixed] @ np.log(firm_kw[fixed]))
        labels = keys(Kind.LOG, who[free], side)
        self._builder.add(labels, [(columns[free], -1.0)], firm_kw[free], weights[free])

    def _capability(self, who: Indices) -> tuple[Indices, Indices, Complexes, Reals]:
        """Position in `who`, label, normal and bound of each limit on `p` at the setpoint."""
        customers = self._customers
        position = np.tile(np.arange(len(who)), 2)
        label = np.r_[2 * who, 2 * who + 1]
        normal = np.repeat(SIGNS, len(who)).astype(complex)
        bound = customers.max_kw[:, who].ravel()
        if self._policy.reactive_setpoints == "zero":
            return position, label, normal, bound
        place = np.full(len(customers.ids), ABSENT)
        place[who] = np.where(self._own[who, SETPOINT] == ABSENT, ABSENT, np.arange(len(who)))
        owner, normals, bounds = customers.circle_facets
        facet = np.flatnonzero(place[owner] != ABSENT)
        return (
            np.r_[position, place[owner[facet]]],
            np.r_[label, 2 * len(place) + facet],
            np.r_[normal, normals[facet]],
            np.r_[bound, bounds[facet]],
        )

    def _setpoint_rows(self, who: Indices) -> None:
        who = who[self._own[who, SETPOINT] != ABSENT]
        for side, sign in enumerate(SIGNS):
            terms = [(self._own[who, SETPOINT, None], sign)]
            bound = self._customers.max_kvar[side, who]
            self._builder.add(keys(Kind.SETPOINT_LIMIT, who, side), terms, bound)

    def _cohort_rows(self, number: int, cohort: CohortVariables) -> None:
        builder, add, first = self._builder, self._builder.add, self._builder.rows
        members, centre, certificates = cohort.members, cohort.centre, cohort.certificates
        budget, firm = cohort.budget, cohort.firm_load
        loaded = np.flatnonzero(budget != ABSENT)
        per_kw, row_key = self._rows.per_kw[loaded][:, members], self._rows.key[loaded]
        within_budget, one = (budget[loaded, None], -1.0), np.arange(1)
        position, label, normal, bound = self._capability(members)
        at_setpoint = (self._own[members[position], SETPOINT, None], normal.imag[:, None])

        def within_capability(kind: Kind, point: Indices) -> None:
            terms = [(point[position, None], normal.real[:, None]), at_setpoint]
            add(keys(kind, label), terms, bound)

        add(keys(Kind.ELLIPSOID_BUDGET, row_key, 0, number), [(centre, per_kw), within_budget])
        within_capability(Kind.ELLIPSOID_LIMIT, centre)
        for side, point in certificates.items():
            terms = [(centre, SIGNS[side]), (point, -SIGNS[side])]
            add(keys(Kind.TOTAL, one, side, number), terms)
        along_members = np.eye(len(members))[position] * normal.real[:, None]
        directions = np.vstack([per_kw, along_members, np.ones((len(certificates), len(members)))])

        for side, point in certificates.items():
            add(keys(Kind.CERTIFICATE, row_key, side, number), [(point, per_kw), within_budget])
            within_capability(Kind(Kind.EXPORT_CERTIFICATE_LIMIT + side), point)
            owed = (self._variables.total[side, None], self._variables.share[side, members].sum())
            firm_kw = self._rights.firm_kw[side, members].sum()
            add(keys(Kind.FAIR, one - 1, side, number), [(point, -SIGNS[side]), owed], -firm_kw)

        per_limit_kw = self._rows.per_limit_kw[loaded][:, :, members]
        boxes = (
            self._own[members, :2].T.ravel(),
            per_limit_kw.reshape(len(loaded), 2 * len(members)),
        )
        add(keys(Kind.BOX_BUDGET, row_key, 0, number), [boxes, within_budget], -firm[loaded])
        if self._policy.objective == "two_sided":
            self._box_rows(members, MEMBER_BOX_WEIGHT)
        self._setpoint_rows(members)
        typical = self._customers.max_kw[:, members].max(axis=0) / 2
        own_rows = slice(first, builder.rows)
        builder.ellipsoid(cohort.columns, len(loaded), own_rows, directions, typical)

    def _shared_rows(self) -> None:
        alone, rows, firm_kw = self._variables.alone, self._rows, self._rights.firm_kw
        per_limit_kw, cohorts = rows.per_limit_kw[:, :, alone], self._variables.cohorts.values()
        terms: list[Term] = [
            (self._own[alone, :2].T.ravel(), per_limit_kw.reshape(len(rows), 2 * len(alone))),
            *((cohort.budget[:, None], 1.0) for cohort in cohorts),
        ]
        if self._policy.reactive_setpoints == "optimised":
            terms.append((self._own[:, SETPOINT], rows.sensitivities.imag))
        room = rows.usable_headroom - box_use(per_limit_kw, firm_kw[:, alone])
        self._builder.add(keys(Kind.NETWORK, rows.key), terms, room)

        for side in self._variables.fair_sides:
            certified = [cohort for cohort in cohorts if side in cohort.certificates]
            terms = [(self._own[alone, side], 1.0), (self._variables.total[side, None], -1.0)]
            terms += [(cohort.certificates[side], SIGNS[side]) for cohort in certified]
            firm = sum(firm_kw[side, cohort.members].sum() for cohort in certified)
            self._builder.add(keys(Kind.FLOOR, -np.ones(1, np.int64), side), terms, firm)
