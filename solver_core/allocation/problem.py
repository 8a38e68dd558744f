"""The design problem, written once for both engines. The symbols are the paper's where it has them.

Given, for each network constraint `l`: its sensitivities `A_l` and `B_l` to the customers' active
and reactive power, and its usable headroom `b_l`.

Variables:

    P_i^+, P_i^-   the ends of customer i's box, with `P_i^- <= 0 <= P_i^+`
    q_i            its reactive setpoint, which is zero unless the policy has them optimised
    g_k, W_k       the centre and shape of cohort k's ellipsoid, `g_k + W_k u` for `||u|| <= 1`
    x_k^+, x_k^-   its *certificates*: points which show that it can export and import its share
    beta_lk        its *budget*: the part of constraint l's headroom that it may use
    T^+, T^-       the feeder's total export and import, above the firm amounts

Maximise `sum_k log det W_k`, plus for each independent customer

    log(P_i^+ - P_i^-)                          with the paper's objective, `volume`, or
    pi log(P_i^+) + (1 - pi) log(-P_i^-)        with `two_sided`, where pi is `export_priority`.

Under `two_sided`, a customer with one side has all its weight there, and the members of a cohort
have boxes too, at a lower weight. Sharing `by_use` moves most of a side's weight to a term that is
nearly linear in `U_i`, the mean of `min(P_i, amount)` over its expected amounts. Subject to

    network      use_l(independent boxes) + sum_k beta_lk + B_l q  <=  b_l
    budgets      A_l g_k + ||W_k A_l'||,  A_l x_k^+,  A_l x_k^-,  use_l(members' boxes)  <=  beta_lk
    capability   every box, ellipsoid and certificate is within its devices' limits at `q`
    firm         every box holds its customer's firm amounts
    fairness     P_i^+ - firm_i  >=  (1 - sigma) T^+ omega_i / sum(omega),  and likewise for import

`use_l` is the most that boxes can put on constraint l: the paper's `A^+ P^+ + A^- P^-`, with any
reactive power that is reserved beside them. It is never negative, so every budget allows idle. In
the fairness rule `omega` is the weight, and a cohort counts as one customer whose export is the sum
of `x_k^+`. That sum is at least the largest in the ellipsoid. Sharing by use makes the total large
by giving most to a few, so those who do are owed `1 - sigma` of what all could have by weight.

Here a *constraint* is one of the network's, and a *row* is any inequality of the programme.
"""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.programme import ABSENT, Builder, Programme, Solution, Term
from solver_core.allocation.rights import Rights
from solver_core.allocation.variables import SETPOINT, USE, CohortVariables, Kind, Variables, keys
from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import EXPORT, IMPORT, SIGNS, Customers
from solver_core.formats.case import Policy
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

# Range. The weight of a member's box in the objective, where an independent customer's has one. It
# is lower because the ellipsoid counts for the member too. More trades joint range for box size.
MEMBER_BOX_WEIGHT = 0.5
# Range. A side that shares by use keeps this much of its logarithm, for use that wasn't expected.
UNEXPECTED_WEIGHT = 0.02
# Range. Its use counts as `n log(n u + U)`, with this `n`, and `u` half the mean capability. That
# is nearly linear, and a kW then counts as much as in the logarithm of a limit of `u`.
USE_WEIGHT = 20.0


class Problem:
    """The programme for a working set of constraints, and the way back from its solution."""

    def __init__(
        self,
        customers: Customers,
        policy: Policy,
        rights: Rights,
        constraints: Constraints,
        working: Indices,
    ) -> None:
        self._customers, self._policy = customers, policy
        self._rights = replace(rights, usable_headroom=rights.usable_headroom[working])
        self._constraints, self._working = constraints[working], working
        self._constraint_count = len(constraints)
        self._builder, self.fixed_objective = Builder(), 0.0
        self._variables = Variables(
            self._builder, customers, policy, self._rights, self._constraints
        )
        self._own = self._variables.own
        self.programme = self._write()

    def allocation(self, solution: Solution | None, objective: float) -> Allocation:
        """Read a solution back into kW. There is no solution where nothing was left to decide."""
        programme, rights, variables = self.programme, self._rights, self._variables
        price, values = np.zeros(self._constraint_count), np.zeros(1)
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
        """The rows in the order that `Programme` needs, or None if there are no variables."""
        builder, variables, alone = self._builder, self._variables, self._variables.alone
        self._box_rows(alone, weight=1.0)
        if not builder.columns:
            return None
        self._setpoint_rows(alone)
        self._use_rows()
        for side in variables.fair_sides:
            entitled = alone[variables.share[side, alone] > 0]
            of_total = (variables.share * ~self._rights.use.is_known)[side, entitled, None]
            terms: list[Term] = [
                (self._own[entitled, side, None], -1.0),
                (variables.total[side, None], of_total),
            ]
            builder.add(keys(Kind.FAIR, entitled, side), terms, -variables.floor_kw[side, entitled])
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
        """These customers' terms of the objective, their firm amounts and their capability."""
        firm_kw, max_kw = self._rights.firm_kw[:, who], self._customers.max_kw[:, who]
        own, add = self._own[who], self._builder.add
        kept = np.where(self._rights.use.is_known[:, who], UNEXPECTED_WEIGHT, 1.0)
        if self._policy.objective == "volume":
            has = max_kw.any(axis=0)
            weights = (kept * (max_kw > 0)).max(axis=0)[has]
            self._log_rows(who[has], EXPORT, own[has, :2], firm_kw.sum(axis=0)[has], weights)
        for side in (EXPORT, IMPORT):
            free = own[:, side] != ABSENT
            floored = free
            if self._policy.objective == "two_sided":
                has = max_kw[side] > 0
                weights = (weight * kept[side] * self._side_weights(side)[who])[has]
                self._log_rows(who[has], side, own[has, side, None], firm_kw[side, has], weights)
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

    def _side_weights(self, side: int) -> Reals:
        """(customers,) `pi` or `1 - pi`, or one where a customer has no other side."""
        priority = (self._policy.export_priority, 1 - self._policy.export_priority)[side]
        return np.where(self._customers.max_kw[1 - side] > 0, priority, 1.0)

    def _use_rows(self) -> None:
        """Each expected use is in the objective, and below every line of its concave function."""
        use, own, add = self._rights.use, self._own, self._builder.add
        for side in (EXPORT, IMPORT):
            if not len(who := np.flatnonzero(own[:, USE + side] != ABSENT)):
                continue
            is_needed, gradient, at_zero_kw = use.pieces(side, who)
            position, piece = np.nonzero(is_needed)
            mine = own[who[position]]
            terms: list[Term] = [
                (mine[:, USE + side, None], 1.0),
                (mine[:, side, None], -gradient[is_needed, None]),
            ]
            labels = who[position] * is_needed.shape[1] + piece
            add(keys(Kind.USE, labels, side), terms, at_zero_kw[is_needed])
            offset_kw = USE_WEIGHT * self._customers.max_kw[side, who].mean() / 2
            weights = USE_WEIGHT * (use.priority[side] * self._side_weights(side))[who]
            add(
                keys(Kind.USE_LOG, who, side),
                [(own[who, USE + side, None], -1.0)],
                offset_kw,
                weights,
            )

    def _log_rows(
        self, who: Indices, side: int, columns: Indices, firm_kw: Reals, weights: Reals
    ) -> None:
        """Add `weight log(firm_kw + its columns)` to the objective. With no column it is fixed."""
        free = (columns != ABSENT).any(axis=1)
        fixed = ~free & (firm_kw > 0)
        self.fixed_objective += float(weights[fixed] @ np.log(firm_kw[fixed]))
        labels = keys(Kind.LOG, who[free], side)
        self._builder.add(labels, [(columns[free], -1.0)], firm_kw[free], weights[free])

    def _capability(self, who: Indices) -> tuple[Indices, Indices, Complexes, Reals]:
        """The devices' limits, each `Re(conj(normal) (p + jq)) <= bound`.

        Returns each limit's customer as a position in `who`, a label for its key, its normal and
        its bound. The facets of an inverter's circle are needed only where its setpoint can move.
        """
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
        """One cohort's budgets, capability and fairness. The rows with a norm must come first."""
        builder, add, first = self._builder, self._builder.add, self._builder.rows
        members, centre, certificates = cohort.members, cohort.centre, cohort.certificates
        budget, firm = cohort.budget, cohort.firm_load
        loaded = np.flatnonzero(budget != ABSENT)
        per_kw = self._constraints.per_kw[loaded][:, members]
        constraint_key = self._constraints.key[loaded]
        within_budget, one = (budget[loaded, None], -1.0), np.arange(1)
        position, label, normal, bound = self._capability(members)
        at_setpoint = (self._own[members[position], SETPOINT, None], normal.imag[:, None])

        def within_capability(kind: Kind, point: Indices) -> None:
            terms = [(point[position, None], normal.real[:, None]), at_setpoint]
            add(keys(kind, label), terms, bound)

        # The ellipsoid. `builder.ellipsoid` adds `||W direction||` to each of these rows.
        add(
            keys(Kind.ELLIPSOID_BUDGET, constraint_key, 0, number),
            [(centre, per_kw), within_budget],
        )
        within_capability(Kind.ELLIPSOID_LIMIT, centre)
        for side, point in certificates.items():
            terms = [(centre, SIGNS[side]), (point, -SIGNS[side])]
            add(keys(Kind.TOTAL, one, side, number), terms)
        along_members = np.eye(len(members))[position] * normal.real[:, None]
        directions = np.vstack([per_kw, along_members, np.ones((len(certificates), len(members)))])

        # The certificates keep to the budgets and the capability, and total the fair share.
        for side, point in certificates.items():
            add(
                keys(Kind.CERTIFICATE, constraint_key, side, number),
                [(point, per_kw), within_budget],
            )
            within_capability(Kind(Kind.EXPORT_CERTIFICATE_LIMIT + side), point)
            fair_share = (
                self._variables.total[side, None],
                self._variables.share[side, members].sum(),
            )
            firm_kw = self._rights.firm_kw[side, members].sum()
            add(
                keys(Kind.FAIR, one - 1, side, number),
                [(point, -SIGNS[side]), fair_share],
                -firm_kw,
            )

        # The members' boxes keep to the budgets too.
        per_limit_kw = self._constraints.per_limit_kw[loaded][:, :, members]
        boxes = (
            self._own[members, :2].T.ravel(),
            per_limit_kw.reshape(len(loaded), 2 * len(members)),
        )
        add(keys(Kind.BOX_BUDGET, constraint_key, 0, number), [boxes, within_budget], -firm[loaded])
        if self._policy.objective == "two_sided":
            self._box_rows(members, MEMBER_BOX_WEIGHT)
        self._setpoint_rows(members)
        typical = self._customers.max_kw[:, members].max(axis=0) / 2
        own_rows = slice(first, builder.rows)
        builder.ellipsoid(cohort.columns, len(loaded), own_rows, directions, typical)

    def _shared_rows(self) -> None:
        """The rows that tie everyone together: the network's constraints, then the totals `T`."""
        alone, constraints = self._variables.alone, self._constraints
        firm_kw, cohorts = self._rights.firm_kw, self._variables.cohorts.values()
        per_limit_kw = constraints.per_limit_kw[:, :, alone]
        terms: list[Term] = [
            (
                self._own[alone, :2].T.ravel(),
                per_limit_kw.reshape(len(constraints), 2 * len(alone)),
            ),
            *((cohort.budget[:, None], 1.0) for cohort in cohorts),
        ]
        if self._policy.reactive_setpoints == "optimised":
            terms.append((self._own[:, SETPOINT], constraints.sensitivities.imag))
        headroom = constraints.usable_headroom - box_use(per_limit_kw, firm_kw[:, alone])
        self._builder.add(keys(Kind.NETWORK, constraints.key), terms, headroom)

        for side in self._variables.fair_sides:
            certified = [cohort for cohort in cohorts if side in cohort.certificates]
            terms = [(self._own[alone, side], 1.0), (self._variables.total[side, None], -1.0)]
            terms += [(cohort.certificates[side], SIGNS[side]) for cohort in certified]
            firm = sum(firm_kw[side, cohort.members].sum() for cohort in certified)
            self._builder.add(keys(Kind.FLOOR, -np.ones(1, np.int64), side), terms, firm)
