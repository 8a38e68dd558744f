"""Solving the design problem on the few rows that matter, with every answer checked."""

import numpy as np

from solver_core.allocation.problem import Allocation, Problem
from solver_core.allocation.programme import Programme, Solution
from solver_core.allocation.rights import Rights, settle_rights
from solver_core.allocation.structured import Restart, solve_structured
from solver_core.allocation.verdict import MAX_INFEASIBILITY, judge
from solver_core.arrays import Indices, Reals
from solver_core.customers import Customers, box_total
from solver_core.errors import DesignError
from solver_core.formats.case import Policy
from solver_core.formats.result import Engine
from solver_core.limits.rows import Rows
from solver_core.limits.sharing import leaders

ROUGH, EXACT = 1e-2, 1e-7
FIRST_ALIKE, LATER_ALIKE = 0.99, 0.999
ROWS_PER_ROUND = 40
KEEP_USED = 0.9
MAX_ROUNDS = 60
LOG = []


class Allocator:
    """Solves like problems one after another, each from where the last one ended."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.fell_back_because: str | None = None
        self._keys = np.empty(0, dtype=np.int64)
        self._restart: Restart | None = None

    def allocate(self, customers: Customers, policy: Policy, rows: Rows) -> Allocation:
        """Solve roughly while rows are still being found, and exactly once none is broken."""
        rights = settle_rights(customers, rows)
        working = np.flatnonzero(np.isin(rows.key, self._keys))
        tolerance = ROUGH
        if not len(working):
            working = _first_rows(rows, rights)
        for _ in range(MAX_ROUNDS):
            problem = Problem(customers, policy, rights, rows, working)
            while True:
                allocation = problem.allocation(*self._solve(problem.programme, tolerance))
                used = allocation.usage(rows) / rows.room
                outside = used.copy()
                outside[working] = 0
                broken = np.flatnonzero(outside > 1 + MAX_INFEASIBILITY)
                LOG.append((len(working), len(broken), tolerance))
                if len(broken) or tolerance == EXACT:
                    break
                tolerance = EXACT
            if not len(broken):
                self._keys = rows.key[working[used[working] > KEEP_USED]]
                return allocation
            near = np.flatnonzero(outside > 0.98)
            working = np.union1d(working, _distinct(rows, near, used, LATER_ALIKE))
        raise DesignError(f"the working set of rows didn't settle in {MAX_ROUNDS} rounds")

    def _solve(
        self, programme: Programme | None, tolerance: float
    ) -> tuple[Solution | None, float]:
        if programme is None:
            return None, 0.0
        if self.engine == "structured" and self.fell_back_because is None:
            try:
                return self._solve_structured(programme, tolerance)
            except DesignError as error:
                self.fell_back_because = str(error)
        return _solve_conic(programme, tolerance)

    def _solve_structured(self, programme: Programme, tolerance: float) -> tuple[Solution, float]:
        for restart in [None] if self._restart is None else [self._restart, None]:
            try:
                with np.errstate(all="ignore"):
                    solution, self._restart = solve_structured(programme, tolerance, restart)
                    if tolerance == ROUGH and self._restart is not None:
                        return solution, np.nan
                    verdict = judge(programme, solution)
            except np.linalg.LinAlgError as error:
                failure = str(error)
                continue
            if verdict.is_optimal:
                return solution, verdict.objective
            failure = str(verdict)
        raise DesignError(failure)


def _solve_conic(programme: Programme, tolerance: float) -> tuple[Solution, float]:
    # cvxpy takes a second to import, and most processes never need it.
    from solver_core.allocation.conic import STEP_FRACTIONS, solve_conic

    for attempt in range(len(STEP_FRACTIONS)):
        try:
            solution = solve_conic(programme, tolerance, attempt)
            if tolerance == ROUGH:
                return solution, np.nan
            verdict = judge(programme, solution)
        except (DesignError, np.linalg.LinAlgError) as error:
            failure = str(error)
            continue
        if verdict.is_optimal:
            return solution, verdict.objective
        failure = str(verdict)
    raise DesignError(f"the design problem was not solved accurately enough: {failure}")


def _first_rows(rows: Rows, rights: Rights) -> Indices:
    """The rows that boxes of a typical size would fill most."""
    used = box_total(rows.per_kw, rights.typical_kw) / rights.room
    return np.sort(_distinct(rows, np.flatnonzero(used > 0.5), used, FIRST_ALIKE))


def _distinct(rows: Rows, among: Indices, used: Reals, alike: float) -> Indices:
    most = max(ROWS_PER_ROUND, rows.slopes.shape[1] // 8)
    return among[leaders(rows.slopes[among].view(np.float64), used[among], alike, most)]
