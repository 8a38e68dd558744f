"""Handing a programme to an engine, and trusting only what `judge` accepts."""

import numpy as np

from solver_core.allocation.programme import Programme, Solution
from solver_core.allocation.structured import Path, solve_structured
from solver_core.allocation.verdict import judge
from solver_core.errors import DesignError
from solver_core.formats.result import Engine

# Speed. The errors at which a solve stops to look for violated constraints, so that most are found
# before the last iterations are paid for. A solution short of EXACT is never published, and has no
# objective. EXACT is well inside what `judge` accepts.
COARSE, CLOSE, EXACT = 1e-1, 2e-3, 1e-7


class Solver:
    """Solves similar programmes in turn. Once the structured engine fails, Clarabel takes over."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.fell_back_because: str | None = None
        self._path: Path | None = None

    @property
    def tolerances(self) -> tuple[float, ...]:
        """Where to stop and look for violations. Clarabel can't resume, so it stops less often."""
        return (COARSE, CLOSE, EXACT) if self.engine == "structured" else (COARSE, EXACT)

    def solve(
        self, programme: Programme, tolerance: float, change: float
    ) -> tuple[Solution, float]:
        """The solution and its objective, which is NaN for a coarse solution.

        `change` is the share of a constraint's headroom by which the last solution misses this
        programme. Raises `DesignError` if no engine gives a solution that `judge` accepts.
        """
        if self.engine == "structured" and self.fell_back_because is None:
            try:
                return self._solve_structured(programme, tolerance, change)
            except DesignError as error:
                self.fell_back_because = str(error)
        return _solve_conic(programme, tolerance)

    def _solve_structured(
        self, programme: Programme, tolerance: float, change: float
    ) -> tuple[Solution, float]:
        """From a warm start if there is one, and from a cold start if that fails."""
        for earlier in [None] if self._path is None else [self._path, None]:
            try:
                with np.errstate(all="ignore"):
                    solution, self._path = solve_structured(programme, tolerance, earlier, change)
                    if tolerance > EXACT and self._path.iterates[-1][0] < tolerance:
                        return solution, np.nan
                    verdict = judge(programme, solution)
            except np.linalg.LinAlgError as error:
                failure = str(error)
                continue
            if verdict.is_optimal:
                return solution, verdict.objective
            failure = str(verdict)
        self._path = None
        raise DesignError(failure)


def _solve_conic(programme: Programme, tolerance: float) -> tuple[Solution, float]:
    # cvxpy takes a second to import, and most processes never need it.
    from solver_core.allocation.conic import STEP_FRACTIONS, solve_conic

    for step_fraction in STEP_FRACTIONS:
        try:
            solution = solve_conic(programme, tolerance, step_fraction)
            if tolerance > EXACT:
                return solution, np.nan
            verdict = judge(programme, solution)
        except (DesignError, np.linalg.LinAlgError) as error:
            failure = str(error)
            continue
        if verdict.is_optimal:
            return solution, verdict.objective
        failure = str(verdict)
    raise DesignError(f"the design problem was not solved accurately enough: {failure}")
