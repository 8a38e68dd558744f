"""Solving the design problem by constraint generation.

A feeder has thousands of constraints, and few of them bind. So the problem is solved on a *working
set*, the constraints that its solution violates are added, and it is solved again until none is.
Neighbouring nodes give nearly parallel constraints, and one of those usually stands for the rest.
"""

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.engines import Solver
from solver_core.allocation.problem import Problem
from solver_core.allocation.rights import grant_rights
from solver_core.allocation.verdict import MAX_INFEASIBILITY
from solver_core.arrays import Flags, Indices, Reals
from solver_core.customers import Customers
from solver_core.errors import DesignError
from solver_core.formats.case import Policy
from solver_core.formats.result import Engine
from solver_core.limits.clustering import representatives
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

# Speed. Constraints are near copies when the cosine between their sensitivities is above these. One
# of each group is added in a round, from ever wider groups on a large feeder. Between designs only
# the closest copies are dropped, since one that is missed costs another solve.
ADDED_ALIKE, KEPT_ALIKE = (0.98, 0.9, 0.7, 0.5), 0.9999
CONSTRAINTS_PER_ROUND = 40  # Speed. More makes for fewer rounds, but for larger Newton systems
LARGE_FEEDER = 160  # Speed. With more customers, a few branches' copies could fill a whole round
# Speed. A constraint leaves the working set when less of its headroom is used than the first of
# these, and goes into the next warm start when more is used than the second.
NEARLY_FULL, WORTH_KEEPING = 0.96, 0.9
# Speed. The share of headroom by which the last solution is assumed to miss a new problem. More
# starts further back along the last solve's path, which is surer but longer.
NEW_PROBLEM_CHANGE = 0.03
MAX_ROUNDS = 100  # Speed. Only a guard against a solve that would not end
# Range against speed. A violation of up to this share of the headroom is met by scaling the whole
# allocation down, which saves a solve. The first is for designs that will be proved, whose margins
# are no more exact than that, and the second for coarse solutions. Linear designs aren't scaled.
MOST_SCALED_AWAY, COARSE_SCALED_AWAY = 0.002, 0.05


class Allocator:
    """Solves similar problems one after another, each from where the last one ended."""

    def __init__(self, engine: Engine) -> None:
        self.solver = Solver(engine)
        self._keys = np.empty(0, dtype=np.int64)
        self._last: Allocation | None = None

    def coarse(self, customers: Customers, policy: Policy, constraints: Constraints) -> Allocation:
        """A coarse solution, to estimate margins from. It is never published."""
        working, tolerances = np.empty(0, dtype=np.int64), self.solver.tolerances[:1]
        return self._solve(
            customers, policy, constraints, working, 0.0, tolerances, COARSE_SCALED_AWAY
        )

    def allocate(
        self, customers: Customers, policy: Policy, constraints: Constraints
    ) -> Allocation:
        """The optimal allocation, warm-started from the constraints that bound the last one.

        Raises `DesignError` if the problem can't be solved accurately.
        """
        working, change = np.flatnonzero(np.isin(constraints.key, self._keys)), NEW_PROBLEM_CHANGE
        if self._last is not None:
            used = self._last.usage(constraints) / constraints.usable_headroom
            working = np.union1d(working, _to_add(constraints, working, used))
        tolerances, most_scaled = self.solver.tolerances, MOST_SCALED_AWAY * policy.ac_secure
        return self._solve(customers, policy, constraints, working, change, tolerances, most_scaled)

    def _solve(
        self,
        customers: Customers,
        policy: Policy,
        constraints: Constraints,
        working: Indices,
        change: float,
        tolerances: tuple[float, ...],
        most_scaled: float,
    ) -> Allocation:
        """Add constraints until none is violated, and only then go on to a finer tolerance."""
        rights, (tolerance, *finer) = grant_rights(customers, policy, constraints), tolerances
        if not len(working):
            used = box_use(constraints.per_limit_kw, rights.above_firm_kw) / rights.usable_headroom
            working = np.sort(_most_violated(constraints, used > 1, used))
        # The share of each headroom that scaling acts on: the firm amounts are never scaled.
        scalable = rights.usable_headroom / constraints.usable_headroom
        problem = Problem(customers, policy, rights, constraints, working)
        was_dropped = np.zeros(len(constraints), dtype=bool)  # only once each, or it may cycle
        for _ in range(MAX_ROUNDS):
            if problem.programme is None:
                return problem.allocation(None, problem.fixed_objective)
            solved = self.solver.solve(problem.programme, tolerance, change)
            allocation = problem.allocation(*solved)
            used = allocation.usage(constraints) / constraints.usable_headroom
            # A coarse solution violates its own constraints a little, and their near copies with
            # them. So only a violation beyond the worst in the working set counts.
            others = np.delete(used - most_scaled * scalable, working)
            change = others.max(initial=0) - used[working].max(initial=1)
            if change > MAX_INFEASIBILITY:
                slack = (used[working] < NEARLY_FULL) & ~was_dropped[working]
                was_dropped[working[slack]] = True
                working = np.union1d(working[~slack], _to_add(constraints, working, used))
                problem = Problem(customers, policy, rights, constraints, working)
            elif finer:
                tolerance, change = finer.pop(0), 0.0
            else:
                self._keys = _worth_keeping(constraints, working, used, allocation.price)
                self._last = allocation
                over = np.delete((used - 1) / scalable, working).max(initial=0)
                return allocation.scaled(1 / (1 + min(over, most_scaled)))
        raise DesignError(f"the working set of constraints didn't converge in {MAX_ROUNDS} rounds")


def _worth_keeping(
    constraints: Constraints, working: Indices, used: Reals, price: Reals
) -> Indices:
    """The keys for a warm start: the nearly full constraints, and any that has a price."""
    full = np.isin(np.arange(len(constraints)), working) & (used > WORTH_KEEPING)
    worth = used + price * constraints.usable_headroom
    kept = _distinct(constraints, full, worth, KEPT_ALIKE, len(working))
    keys: Indices = constraints.key[np.union1d(kept, np.flatnonzero(worth > 1.01))]
    return keys


def _to_add(constraints: Constraints, working: Indices, used: Reals) -> Indices:
    """The violated constraints. Near copies are left out only while there are too many to add."""
    violated = used > 1
    violated[working] = False
    if violated.sum() <= CONSTRAINTS_PER_ROUND / 2:
        return np.flatnonzero(violated)
    return _most_violated(constraints, violated, used)


def _most_violated(constraints: Constraints, violated: Flags, used: Reals) -> Indices:
    """One round's worth, worst first. `used` is the share of each headroom that is taken."""
    customers = constraints.sensitivities.shape[1]
    most = max(CONSTRAINTS_PER_ROUND, customers // 8)
    for alike in ADDED_ALIKE if customers > LARGE_FEEDER else ADDED_ALIKE[:1]:
        chosen = _distinct(constraints, violated, used, alike, most)
        if len(chosen) < most:
            break
    return chosen


def _distinct(
    constraints: Constraints, wanted: Flags, used: Reals, alike: float, most: int
) -> Indices:
    """Up to `most` of the `wanted` constraints, the most used first, with no near copies."""
    among = np.flatnonzero(wanted)
    return among[representatives(constraints.per_kw[among], used[among], alike, most)]
