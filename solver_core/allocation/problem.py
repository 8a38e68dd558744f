"""The design problem, written once for both engines.

Independent customers get boxes and each cohort an ellipsoid. On every network row a cohort has a
*budget* that covers idle, its ellipsoid, its fairness certificates and its members' boxes; the
budgets and the independent boxes share the row's room. Box variables count from the firm amount.
"""

from enum import IntEnum, auto

import numpy as np

from solver_core.allocation.answer import Allocation, CohortAllocation
from solver_core.allocation.programme import ABSENT, Builder, Programme, Solution, Term, keys_for
from solver_core.allocation.rights import Rights
from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import EXPORT, IMPORT, SIGNS, Customers, box_support, box_total
from solver_core.formats.case import Policy
from solver_core.limits.rows import Rows

MEMBER_BOX_WEIGHT = 0.5
# Shares that are strictly by weight leave the problem no interior.
LEAST_SIGMA = 1e-6
SETPOINT = 2  # beside EXPORT and IMPORT, in a customer's variables


class _Kind(IntEnum):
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


def _keys(kind: _Kind, entities: Indices, side: int = 0, cohort: int = 0) -> Indices:
    return keys_for((cohort * len(_Kind) + kind) * 3 + side, entities)


class Problem:
    """The programme for a working set of rows, and the way back from its solution."""

    def __init__(
        self, customers: Customers, policy: Policy, rights: Rights, rows: Rows, working: Indices
    ) -> None:
        self._customers, self._policy, self._rights = customers, policy, rights
        self._rows, self._working, self._row_count = rows[working], working, len(rows)
        self._room = rights.room[working]
        self._builder, self.fixed_objective = Builder(), 0.0
        self._own = np.full((len(customers.ids), 3), ABSENT)
        self._budgets: list[tuple[Indices, Reals]] = []
        self._cohorts: dict[str, tuple[Indices, Indices, dict[int, Indices]]] = {}
        self._certified: tuple[list[Indices], list[Indices]] = ([], [])

        active = customers.max_kw.max(axis=0) > 0
        groups = {name: m[active[m]] for name, m in customers.cohorts.items() if active[m].any()}
        alone = np.ones(len(active), dtype=bool)
        for members in groups.values():
            alone[members] = False
        self._alone = np.flatnonzero(alone)

        sigma = np.maximum([policy.sigma_export, policy.sigma_import], LEAST_SIGMA)
        total_weight = rights.weight_kw.sum(axis=1)
        self._fair = [side for side in (EXPORT, IMPORT) if sigma[side] < 1 and total_weight[side]]
        self._share = rights.weight_kw * ((1 - sigma) / np.maximum(total_weight, 1e-300))[:, None]
        # Strictly by weight, no weight means no box; a logarithm of nearly nothing would be noise.
        self._typical_kw = rights.typical_kw.copy()
        for side in self._fair:
            if sigma[side] == LEAST_SIGMA:
                self._typical_kw[side, alone & (rights.weight_kw[side] == 0)] = 0
        self.programme = self._write(groups)

    def _write(self, groups: dict[str, Indices]) -> Programme | None:
        builder, alone = self._builder, self._alone
        self._own_variables(alone, boxes=True)
        sizes = (self._own[alone] != ABSENT).sum(axis=1)
        blocks = [self._cohort_variables(name, k, groups[name]) for k, name in enumerate(groups)]
        border = builder.columns
        if not border:
            self._box_rows(alone, weight=1.0)
            return None
        self._total = np.full(2, ABSENT)
        for side in self._fair:
            typical = self._typical_kw[side].sum(keepdims=True)
            keys = _keys(_Kind.TOTAL, np.arange(1), side)
            self._total[side] = builder.variables(keys, typical, 0.5)[0]

        self._box_rows(alone, weight=1.0)
        self._setpoint_rows(alone)
        for side in self._fair:
            owed = alone[self._share[side, alone] > 0]
            terms = [(self._own[owed, side, None], -1.0), self._fair_term(side, owed)]
            builder.add(_keys(_Kind.FAIR, owed, side), terms)
        small_rows = builder.rows
        for number, (name, columns) in enumerate(zip(groups, blocks, strict=True)):
            self._cohort_rows(name, number, columns)
        shared = builder.rows
        self._shared_rows()
        starts = np.r_[0, sizes[sizes > 0].cumsum()]
        return builder.finish(starts, small_rows, border, shared, self.fixed_objective)

    def _own_variables(self, who: Indices, boxes: bool) -> None:
        """Each customer's two sides and its setpoint, next to each other."""
        free_kvar = self._customers.max_kvar.max(axis=0)
        free_kvar = free_kvar * (self._policy.reactive_setpoints == "optimised")
        typical = np.c_[self._typical_kw.T * boxes, free_kvar / 2][who]
        position, part = np.nonzero(typical > 0)
        self._own[who[position], part] = self._builder.variables(
            _keys(_Kind.BOX, who[position] * 3 + part),
            typical[position, part],
            np.where(part == SETPOINT, 0.0, 0.5),
        )

    def _cohort_variables(self, name: str, number: int, members: Indices) -> slice:
        builder, rights = self._builder, self._rights
        first, max_kw = builder.columns, self._customers.max_kw[:, members]
        typical = max_kw.max(axis=0) / 2
        middle = (max_kw[EXPORT] - max_kw[IMPORT]) / 8 / typical
        centre = builder.variables(_keys(_Kind.CENTRE, members), typical, middle)
        certificates = {
            side: builder.variables(_keys(_Kind.CERTIFICATE, members, side), typical, middle)
            for side in self._fair
            if rights.above_firm_kw[side, members].any()
        }
        self._own_variables(members, boxes=self._policy.objective == "two_sided")
        per_kw = self._rows.per_kw[:, members]
        reach = box_total(per_kw, max_kw)
        firm = box_total(per_kw, rights.firm_kw[:, members])
        loaded = np.flatnonzero(reach > 0)
        budget = np.full(len(reach), ABSENT)
        budget[loaded] = builder.variables(
            _keys(_Kind.BUDGET, self._rows.key[loaded], cohort=number),
            np.minimum(reach, self._room + firm)[loaded] / 2,
            1.0,
        )
        self._budgets.append((budget, firm))
        self._cohorts[name] = members, centre, certificates
        return slice(first, builder.columns)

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
            add(_keys(_Kind.FLOOR, who[floored], side), [(own[floored, side, None], -1.0)])

        position, label, normal, bound = self._capability(who)
        facing = np.where(normal.real > 0, EXPORT, IMPORT)
        columns = np.c_[own[position, facing], own[position, SETPOINT]]
        needed = (columns[:, 0] != ABSENT) | (normal.imag != 0)
        coefficients = np.c_[np.abs(normal.real), normal.imag]
        bound = bound - coefficients[:, 0] * firm_kw[facing, position]
        terms = [(columns[needed], coefficients[needed])]
        add(_keys(_Kind.BOX_LIMIT, label[needed]), terms, bound[needed])

    def _logs(
        self, who: Indices, side: int, columns: Indices, firm_kw: Reals, weights: Reals
    ) -> None:
        free = (columns != ABSENT).any(axis=1)
        fixed = ~free & (firm_kw > 0)
        self.fixed_objective += float(weights[fixed] @ np.log(firm_kw[fixed]))
        keys = _keys(_Kind.LOG, who[free], side)
        self._builder.add(keys, [(columns[free], -1.0)], firm_kw[free], weights[free])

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
            self._builder.add(_keys(_Kind.SETPOINT_LIMIT, who, side), terms, bound)

    def _fair_term(self, side: int, who: Indices) -> Term:
        return self._total[side, None], self._share[side, who, None]

    def _cohort_rows(self, name: str, number: int, columns: slice) -> None:
        builder, add, first = self._builder, self._builder.add, self._builder.rows
        members, centre, certificates = self._cohorts[name]
        budget, firm = self._budgets[number]
        loaded = np.flatnonzero(budget != ABSENT)
        per_kw, row_key = self._rows.per_kw[loaded][:, members], self._rows.key[loaded]
        within_budget, one = (budget[loaded, None], -1.0), np.arange(1)
        position, label, normal, bound = self._capability(members)
        at_setpoint = (self._own[members[position], SETPOINT, None], normal.imag[:, None])

        def within_capability(kind: _Kind, point: Indices) -> None:
            terms = [(point[position, None], normal.real[:, None]), at_setpoint]
            add(_keys(kind, label), terms, bound)

        add(_keys(_Kind.ELLIPSOID_BUDGET, row_key, 0, number), [(centre, per_kw), within_budget])
        within_capability(_Kind.ELLIPSOID_LIMIT, centre)
        for side, point in certificates.items():
            terms = [(centre, SIGNS[side]), (point, -SIGNS[side])]
            add(_keys(_Kind.TOTAL, one, side, number), terms)
        along_members = np.eye(len(members))[position] * normal.real[:, None]
        directions = np.vstack([per_kw, along_members, np.ones((len(certificates), len(members)))])

        for side, point in certificates.items():
            add(_keys(_Kind.CERTIFICATE, row_key, side, number), [(point, per_kw), within_budget])
            within_capability(_Kind(_Kind.EXPORT_CERTIFICATE_LIMIT + side), point)
            owed = (self._total[side, None], self._share[side, members].sum())
            firm_kw = self._rights.firm_kw[side, members].sum()
            add(_keys(_Kind.FAIR, one - 1, side, number), [(point, -SIGNS[side]), owed], -firm_kw)
            self._certified[side].append(members)

        boxes = (self._own[members, :2].T.ravel(), np.maximum(np.hstack([per_kw, -per_kw]), 0))
        add(_keys(_Kind.BOX_BUDGET, row_key, 0, number), [boxes, within_budget], -firm[loaded])
        if self._policy.objective == "two_sided":
            self._box_rows(members, MEMBER_BOX_WEIGHT)
        self._setpoint_rows(members)
        typical = self._customers.max_kw[:, members].max(axis=0) / 2
        builder.ellipsoid(columns, len(loaded), slice(first, builder.rows), directions, typical)

    def _shared_rows(self) -> None:
        alone, rows, firm_kw = self._alone, self._rows, self._rights.firm_kw
        per_kw = rows.per_kw[:, alone]
        terms: list[Term] = [
            (self._own[alone, :2].T.ravel(), np.maximum(np.hstack([per_kw, -per_kw]), 0)),
            *((budget[:, None], 1.0) for budget, _ in self._budgets),
        ]
        if self._policy.reactive_setpoints == "optimised":
            terms.append((self._own[:, SETPOINT], rows.slopes.imag))
        room = rows.room - box_support(per_kw, firm_kw[:, alone]).sum(axis=1)
        self._builder.add(_keys(_Kind.NETWORK, rows.key), terms, room)

        for side in self._fair:
            points = [c[side] for _, _, c in self._cohorts.values() if side in c]
            terms = [(self._own[alone, side], 1.0), (self._total[side, None], -1.0)]
            terms += [(point, SIGNS[side]) for point in points]
            firm = sum(firm_kw[side, members].sum() for members in self._certified[side])
            self._builder.add(_keys(_Kind.FLOOR, -np.ones(1, np.int64), side), terms, firm)

    def allocation(self, solution: Solution | None, objective: float) -> Allocation:
        """Read a solution. There is none where nothing was left to decide."""
        programme, rights = self.programme, self._rights
        price, values = np.zeros(self._row_count), np.zeros(1)
        cohorts = {}
        if programme is not None and solution is not None:
            values = np.r_[solution.x * programme.column_scale, 0.0]  # ABSENT reads the zero
            prices = (solution.multipliers / programme.row_scale)[programme.shared_rows]
            price[self._working] = prices[: len(self._working)]
            for name, shape in zip(self._cohorts, solution.shapes, strict=True):
                members, centre, certificates = self._cohorts[name]
                shape_kw = programme.column_scale[centre, None] * shape
                toward = shape_kw.sum(axis=0)
                toward = shape_kw @ toward / np.linalg.norm(toward)
                points = values[centre] + np.outer(SIGNS, toward)
                for side, point in certificates.items():
                    # Certificates are not unique. The ellipsoid's own extreme is, where it will do.
                    owed_kw = self._share[side, members].sum() * values[self._total[side]]
                    if (
                        SIGNS[side] * points[side].sum()
                        < owed_kw + rights.firm_kw[side, members].sum()
                    ):
                        points[side] = values[point]
                cohorts[name] = CohortAllocation(members, values[centre], shape_kw, points)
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
