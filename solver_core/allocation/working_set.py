"""Solving the design problem on the few rows that matter."""

from dataclasses import replace

import numpy as np

from solver_core.allocation.answer import Allocation
from solver_core.allocation.engines import EXACT, ROUGH, Solver
from solver_core.allocation.problem import Problem
from solver_core.allocation.rights import settle_rights
from solver_core.allocation.verdict import MAX_INFEASIBILITY
from solver_core.arrays import Flags, Indices, Reals
from solver_core.customers import Customers, box_total
from solver_core.errors import DesignError
from solver_core.formats.case import Policy
from solver_core.formats.result import Engine
from solver_core.limits.rows import Rows
from solver_core.limits.sharing import leaders

# Rows whose slopes have a larger cosine count as near copies.
FIRST_ALIKE, LATER_ALIKE, KEPT_ALIKE = 0.98, 0.998, 0.998
FIRST_ROWS, ROWS_PER_ROUND = 40, 40
NEARLY_FULL, WORTH_KEEPING = 0.98, 0.9
NEW_INTERVAL_CHANGE = 0.03
MAX_ROUNDS = 100


class Allocator:
    """Solves like problems one after another, each from where the last one ended."""

    def __init__(self, engine: Engine) -> None:
        self.solver = Solver(engine)
        self._keys = np.empty(0, dtype=np.int64)

    def allocate(
        self, customers: Customers, policy: Policy, rows: Rows, looser: Allocation | None = None
    ) -> Allocation:
        """`looser` is the answer for the same case before these rows were tightened or added to.

        Solves roughly while rows are still being found, and exactly once none is broken.
        """
        working = np.flatnonzero(np.isin(rows.key, self._keys))
        change, tolerance = NEW_INTERVAL_CHANGE, ROUGH
        if looser is not None:
            used = looser.usage(rows) / rows.room
            if used.max(initial=0) <= 1 + MAX_INFEASIBILITY:
                return replace(
                    looser, price=np.pad(looser.price, (0, len(rows) - len(looser.price)))
                )
            working, change = _widen(rows, working, used), used.max() - 1
        rights = settle_rights(customers, rows)
        if not len(working):
            used = box_total(rows.per_kw, rights.above_firm_kw) / rights.room
            working = np.sort(_distinct(rows, used > 1, used, FIRST_ALIKE, FIRST_ROWS))

        problem = Problem(customers, policy, rights, rows, working)
        for _ in range(MAX_ROUNDS):
            if problem.programme is None:
                return problem.allocation(None, problem.fixed_objective)
            allocation = problem.allocation(
                *self.solver.solve(problem.programme, tolerance, change)
            )
            used = allocation.usage(rows) / rows.room
            # A rough answer overfills its own rows a little, and their near copies with them.
            change = np.delete(used, working).max(initial=0) - used[working].max(initial=1)
            if change > MAX_INFEASIBILITY:
                working = _widen(rows, working, used)
                problem = Problem(customers, policy, rights, rows, working)
            elif tolerance == ROUGH:
                tolerance, change = EXACT, 0.0
            else:
                full = np.isin(np.arange(len(rows)), working) & (used > WORTH_KEEPING)
                worth = used + allocation.price * rows.room
                kept = _distinct(rows, full, worth, KEPT_ALIKE, len(working))
                self._keys = rows.key[np.union1d(kept, np.flatnonzero(worth > 1.01))]
                return allocation
        raise DesignError(f"the working set of rows didn't settle in {MAX_ROUNDS} rounds")


def _widen(rows: Rows, working: Indices, used: Reals) -> Indices:
    """Add the fullest rows. Near copies wait their turn only while there are too many to add."""
    wanted = used > NEARLY_FULL
    wanted[working] = False
    added = _distinct(rows, wanted, used, LATER_ALIKE, ROWS_PER_ROUND)
    broken = np.flatnonzero(wanted & (used > 1))
    return np.union1d(working, np.r_[added, broken] if len(broken) <= ROWS_PER_ROUND / 2 else added)


def _distinct(rows: Rows, wanted: Flags, used: Reals, alike: float, most: int) -> Indices:
    among = np.flatnonzero(wanted)
    most = max(most, rows.slopes.shape[1] // 4)
    return among[leaders(rows.slopes[among].view(np.float64), used[among], alike, most)]
