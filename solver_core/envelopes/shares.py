"""Sharing each constraint's headroom among the *participants*: independent customers, and cohorts.

Each keeps what its allocation uses. A set is whatever stays within all its shares, so the sets fit
together.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.arrays import Complexes, Flags, Indices, Reals, along
from solver_core.customers import Customers
from solver_core.envelopes.polygons import Polygons, cut_polygons
from solver_core.envelopes.polytope import make_polytope
from solver_core.envelopes.support import support_points
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

# Range. Constraints that the allocation fills this far are shared out first. The others follow in
# passes, by the part of everyone's wishes that they can meet. More passes add under 1 % of area.
NEARLY_FULL = 0.95
PASSES = (0.2, 0.6, 1.0)


@dataclass(frozen=True)
class Cuts:
    """Half-planes `Re(conj(normals) s) <= bounds` on each customer's own power."""

    normals: Complexes  # (cuts, customers)
    bounds: Reals  # (cuts, customers)

    def __add__(self, other: "Cuts") -> "Cuts":
        normals, bounds = (self.normals, other.normals), (self.bounds, other.bounds)
        return Cuts(np.vstack(normals), np.vstack(bounds))


@dataclass(frozen=True)
class Shares:
    polygons: Polygons
    limit_kw: Reals  # (2, customers) of the independent ones
    budgets: Reals  # (constraints, cohorts)
    needed: Reals  # (constraints, cohorts) the part of each budget that the allocation uses


def customers_use(constraints: Constraints, allocation: Allocation) -> Reals:
    """(constraints, customers) what each one's own limits, at its setpoint, put on each."""
    use: Reals = np.einsum("rsc,sc->rc", constraints.per_limit_kw, allocation.box_kw)
    if allocation.setpoint_kvar.any():
        setpoint_kvar, sensitivities = allocation.setpoint_kvar, constraints.sensitivities
        use += sensitivities.imag * setpoint_kvar
        use += np.abs(sensitivities * setpoint_kvar) * constraints.spread_rad[:, None]
    return use


def tight_shares(tight: Constraints, allocation: Allocation) -> Reals:
    """(constraints, customers) each one's own share, in proportion to its use."""
    use = customers_use(tight, allocation)
    return use + _split(np.maximum(tight.usable_headroom - use.sum(axis=1), 0), np.abs(use))


def tight_cuts(tight: Constraints, shares: Reals) -> Cuts:
    """Each keeps to its share with its sensitivity turned either way, which needs no margin."""
    turns = np.exp(1j * tight.spread_rad)[:, None]
    one_way, other_way = (tight.sensitivities * turn for turn in (turns, np.conj(turns)))
    return Cuts(one_way, shares) + Cuts(other_way, shares)


class Sharing:
    """`cuts` are those that the independent customers have already."""

    def __init__(
        self, customers: Customers, constraints: Constraints, allocation: Allocation, cuts: Cuts
    ) -> None:
        self._customers, self._constraints, self._cuts = customers, constraints, cuts
        self._setpoint_kvar, self._alone = allocation.setpoint_kvar, customers.independent
        use = customers_use(constraints, allocation)
        for cohort in allocation.cohorts.values():
            boxes = (
                constraints.per_limit_kw[:, :, cohort.active],
                allocation.box_kw[:, cohort.active],
            )
            use[:, cohort.active[0]] += cohort.budget(constraints, allocation.box_kw) - box_use(
                *boxes
            )
        self._used = self._per_participant(use)  # the paper's beta
        self._spare = np.maximum(constraints.usable_headroom - self._used.sum(axis=1), 0)
        self._shares = self._used.copy()

    def in_proportion(self) -> Shares:
        """The paper's rule: by use, or by what each could use of a constraint that nobody does."""
        claims, sensitivities = np.abs(self._used), self._constraints.sensitivities
        unused = np.flatnonzero(~claims.any(axis=1))
        claims[unused] = self._per_participant(self._customers.supports(sensitivities[unused]))
        self._shares += _split(self._spare, claims)
        first = len(self._alone)
        polygons, limit_kw = self._cut(np.arange(len(claims)))
        return Shares(polygons, limit_kw, self._shares[:, first:], self._used[:, first:])

    def cohorts_first(self) -> Shares:
        """Only constraints that the sets would otherwise break cut them, the tightest first."""
        constraints, customers, first = self._constraints, self._customers, len(self._alone)
        sensitivities, headroom = constraints.sensitivities, constraints.usable_headroom
        could_use = self._per_participant(customers.supports(sensitivities))
        is_shared = (self._spare < (1 - NEARLY_FULL) * headroom) | (first == 0)
        self._share_out(np.flatnonzero(is_shared), could_use[is_shared])
        polygons, limit_kw = self._cut(np.flatnonzero(is_shared))

        wishes, left = could_use.copy(), np.flatnonzero(~is_shared)
        for number, most in enumerate(PASSES):
            wishes[left, :first] = polygons.supports(sensitivities[left])[:, self._alone]
            left = left[wishes[left].sum(axis=1) > headroom[left]]
            if number == 0 and customers.cohorts and len(left):
                wishes[left, first:] = self._cohorts_supports(is_shared, sensitivities[left])
                left = left[wishes[left].sum(axis=1) > headroom[left]]
            beyond_use = np.maximum(wishes[left] - self._used[left], 0).sum(axis=1)
            now = left[(self._spare[left] < most * beyond_use) | (most == 1)]
            if len(now):
                self._share_out(now, wishes[now])
                is_shared[now], left = True, np.setdiff1d(left, now)
                polygons, limit_kw = self._cut(np.flatnonzero(is_shared))

        needed = self._used[:, first:]
        budgets = np.where(is_shared[:, None], self._shares, wishes)[:, first:]
        if customers.cohorts:
            # A polygon seldom reaches its share of a constraint, as others cut it first.
            budgets = np.maximum(budgets, needed)
            spent = polygons.supports(sensitivities).sum(axis=1) + budgets.sum(axis=1)
            wanted = np.maximum(could_use[:, first:] - budgets, 0)
            budgets += _split(np.maximum(headroom - spent, 0), wanted)
        return Shares(polygons, limit_kw, budgets, needed)

    def _share_out(self, chosen: Indices, wishes: Reals) -> None:
        """To the cohorts as far as their active power could use it, and then by the wishes."""
        first, spare, max_kw = len(self._alone), self._spare[chosen], self._customers.max_kw
        if cohorts := self._customers.cohorts.values():
            per_limit_kw = self._constraints.per_limit_kw[chosen]
            active = np.transpose([box_use(per_limit_kw[:, :, m], max_kw[:, m]) for m in cohorts])
            wanted = np.maximum(
                np.minimum(active, wishes[:, first:]) - self._used[chosen, first:], 0
            )
            given = np.minimum(spare, wanted.sum(axis=1))
            self._shares[chosen, first:] += _split(given, wanted)
            spare = spare - given
        self._shares[chosen] += _split(spare, np.maximum(wishes - self._shares[chosen], 0))

    def _cut(self, chosen: Indices) -> tuple[Polygons, Reals]:
        customers, alone, constraints = self._customers, self._alone, self._constraints
        bounds = np.zeros((len(chosen), len(customers.ids)))
        bounds[:, alone] = self._shares[chosen, : len(alone)]
        cuts = self._cuts + Cuts(constraints.sensitivities[chosen], bounds)
        return cut_polygons(customers, alone, cuts.normals, cuts.bounds, self._setpoint_kvar)

    def _cohorts_supports(self, is_shared: Flags, directions: Complexes) -> Reals:
        """(directions, cohorts) within their shares of the constraints shared out so far."""
        customers, shared = self._customers, self._constraints.sensitivities[is_shared]
        supports = []
        for k, members in enumerate(customers.cohorts.values()):
            budget, own = self._shares[is_shared, len(self._alone) + k], directions[:, members]
            sides = customers.sides_of(members)
            polytope = make_polytope(members, shared[:, members], budget, budget, sides, False)
            supports.append(along(own, support_points(polytope, own)))
        return np.transpose(supports)

    def _per_participant(self, per_customer: Reals) -> Reals:
        number = self._customers.cohort_number
        totals = per_customer @ (number[:, None] == np.arange(len(self._customers.cohorts))).astype(
            float
        )
        return np.hstack([per_customer.take(self._alone, axis=1), totals])


def _split(amounts: Reals, claims: Reals) -> Reals:
    """(constraints, participants) each one's amount in proportion to the claims on it."""
    total = claims.sum(axis=1)
    per_claim: Reals = np.divide(amounts, total, out=np.zeros_like(total), where=total > 0)
    return claims * per_claim[:, None]
