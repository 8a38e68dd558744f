"""Solving the design problem on the few rows that matter."""

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.engines import Solver
from solver_core.allocation.problem import Problem
from solver_core.allocation.rights import settle_rights
from solver_core.allocation.verdict import MAX_INFEASIBILITY
from solver_core.arrays import Flags, Indices, Reals
from solver_core.customers import Customers
from solver_core.errors import DesignError
from solver_core.formats.case import Policy
from solver_core.formats.result import Engine
from solver_core.limits.clustering import representatives
from solver_core.limits.constraints import Constraints
from solver_core.limits.sharing import box_use

# Rows whose sensitivities have a larger cosine count as near copies.
ADDED_ALIKE, KEPT_ALIKE = (0.98, 0.9, 0.7, 0.5), 0.9999
ROWS_PER_ROUND = 40
LARGE_FEEDER = 160  # customers
NEARLY_FULL, WORTH_KEEPING = 0.96, 0.9
NEW_INTERVAL_CHANGE = 0.03
MAX_ROUNDS = 100
# AC margins are no more exact than this, so a row overfilled by less is not worth another solve.
MOST_SCALED_AWAY, SKETCH_SCALED_AWAY = 0.002, 0.05


class Allocator:
    """Solves like problems one after another, each from where the last one ended."""

    def __init__(self, engine: Engine) -> None:
        self.solver = Solver(engine)
        self._keys = np.empty(0, dtype=np.int64)
        self._last: Allocation | None = None

    def coarse(self, customers: Customers, policy: Policy, rows: Constraints) -> Allocation:
        """A rough answer, to learn margins from. It has no objective, and is never published."""
        working, tolerances = np.empty(0, dtype=np.int64), self.solver.tolerances[:1]
        return self._solve(customers, policy, rows, working, 0.0, tolerances, SKETCH_SCALED_AWAY)

    def allocate(self, customers: Customers, policy: Policy, rows: Constraints) -> Allocation:
        working, change = np.flatnonzero(np.isin(rows.key, self._keys)), NEW_INTERVAL_CHANGE
        last = self._last
        used = np.zeros(len(rows)) if last is None else last.usage(rows) / rows.usable_headroom
        working = np.union1d(working, _to_add(rows, working, used))
        tolerances, most_scaled = self.solver.tolerances, MOST_SCALED_AWAY * policy.ac_secure
        return self._solve(customers, policy, rows, working, change, tolerances, most_scaled)

    def _solve(
        self,
        customers: Customers,
        policy: Policy,
        rows: Constraints,
        working: Indices,
        change: float,
        tolerances: tuple[float, ...],
        most_scaled: float,
    ) -> Allocation:
        """Adds rows until none is broken, and only then moves on to the next finer tolerance."""
        rights, (tolerance, *finer) = settle_rights(customers, rows), tolerances
        if not len(working):
            used = box_use(rows.per_limit_kw, rights.above_firm_kw) / rights.usable_headroom
            working = np.sort(_most_broken(rows, used > 1, used))
        scalable = (
            rights.usable_headroom / rows.usable_headroom
        )  # the firm amounts are never scaled
        problem = Problem(customers, policy, rights, rows, working)
        was_dropped = np.zeros(len(rows), dtype=bool)  # each goes only once, so the rounds end
        for _ in range(MAX_ROUNDS):
            if problem.programme is None:
                return problem.allocation(None, problem.fixed_objective)
            solved = self.solver.solve(problem.programme, tolerance, change)
            allocation = problem.allocation(*solved)
            used = allocation.usage(rows) / rows.usable_headroom
            # A rough answer overfills its own rows a little, and their near copies with them.
            others = np.delete(used - most_scaled * scalable, working)
            change = others.max(initial=0) - used[working].max(initial=1)
            if change > MAX_INFEASIBILITY:
                slack = (used[working] < NEARLY_FULL) & ~was_dropped[working]
                was_dropped[working[slack]] = True
                working = np.union1d(working[~slack], _to_add(rows, working, used))
                problem = Problem(customers, policy, rights, rows, working)
            elif finer:
                tolerance, change = finer.pop(0), 0.0
            else:
                self._keys = _worth_keeping(rows, working, used, allocation.price)
                self._last = allocation
                over = np.delete((used - 1) / scalable, working).max(initial=0)
                return allocation.scaled(1 / (1 + min(over, most_scaled)))
        raise DesignError(f"the working set of rows didn't settle in {MAX_ROUNDS} rounds")


def _worth_keeping(rows: Constraints, working: Indices, used: Reals, price: Reals) -> Indices:
    """The keys of the rows that a like problem should start from."""
    full = np.isin(np.arange(len(rows)), working) & (used > WORTH_KEEPING)
    worth = used + price * rows.usable_headroom
    kept = _distinct(rows, full, worth, KEPT_ALIKE, len(working))
    keys: Indices = rows.key[np.union1d(kept, np.flatnonzero(worth > 1.01))]
    return keys


def _to_add(rows: Constraints, working: Indices, used: Reals) -> Indices:
    """The broken rows. Near copies wait their turn only while there are too many to add."""
    broken = used > 1
    broken[working] = False
    if broken.sum() <= ROWS_PER_ROUND / 2:
        return np.flatnonzero(broken)
    return _most_broken(rows, broken, used)


def _most_broken(rows: Constraints, broken: Flags, used: Reals) -> Indices:
    """One round's worth. On a large feeder its worst few branches must not take all the places."""
    customers = rows.sensitivities.shape[1]
    most = max(ROWS_PER_ROUND, customers // 8)
    for alike in ADDED_ALIKE if customers > LARGE_FEEDER else ADDED_ALIKE[:1]:
        chosen = _distinct(rows, broken, used, alike, most)
        if len(chosen) < most:
            break
    return chosen


def _distinct(rows: Constraints, wanted: Flags, used: Reals, alike: float, most: int) -> Indices:
    among = np.flatnonzero(wanted)
    return among[representatives(rows.per_kw[among], used[among], alike, most)]
