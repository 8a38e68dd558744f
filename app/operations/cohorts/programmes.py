"""Linear and quadratic programmes over a cohort's set. It loads solvers: import it where used."""

from collections.abc import Callable

import daqp
import highspy
import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.polytope import Polytope
from solver_core.rounding import floor_to_watts

_ROWS_PER_ROUND = 8
_LP_SLACK_KW = 1e-7
_QP_SLACK_KW = 1e-10
_EQUALITY = 5  # in daqp's `sense`


def largest_totals_kw(polytope: Polytope) -> tuple[float, float]:
    """Export and import."""
    furthest = furthest_point_finder(polytope)
    total_p = np.tile([1.0, 0.0], len(polytope.members))
    export_kw, import_kw = (float(way @ furthest(way)) for way in (total_p, -total_p))
    return max(0.0, floor_to_watts(export_kw)), max(0.0, floor_to_watts(import_kw))


def furthest_point_finder(polytope: Polytope) -> Callable[[Reals], Reals]:
    """Few of a large set's dense rows ever bind, so the solver gets only those it breaks."""
    normals, bounds, width = polytope.normals, polytope.bounds, polytope.normals.shape[1]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.addVars(width, -polytope.sides[1], np.ascontiguousarray(polytope.sides[0]))
    is_given = np.zeros(len(bounds), dtype=bool)

    def give(chosen: Indices) -> None:
        count, (rows, columns) = len(chosen), normals[chosen].nonzero()
        starts, values = np.searchsorted(rows, np.arange(count)), normals[chosen][rows, columns]
        lower = np.full(count, -np.inf)
        solver.addRows(count, lower, bounds[chosen], len(rows), starts, columns, values)
        is_given[chosen] = True

    def furthest(direction: Reals) -> Reals:
        solver.changeColsCost(width, np.arange(width), -direction)
        while True:
            solver.run()
            if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise RuntimeError(f"the edge of a cohort's set could not be found: {status}")
            point = np.array(solver.getSolution().col_value)
            excess = np.where(is_given, 0.0, normals @ point - bounds)
            worst = np.argsort(-excess)[:_ROWS_PER_ROUND]
            if not len(broken := worst[excess[worst] > _LP_SLACK_KW]):
                return point
            give(broken)

    return furthest


def nearest(
    polytope: Polytope, target: Reals, plane: tuple[Reals, float] | None = None
) -> Reals | None:
    """The Euclidean projection, within the plane `normal x = value` if one is given.

    None if the solver finds no such point.
    """
    point, free = np.zeros(len(target)), polytope.sides.any(axis=0)
    if not free.any():
        return None if plane and plane[1] else point
    high, low = polytope.sides[0, free], -polytope.sides[1, free]
    normals, upper = polytope.normals[:, free], polytope.bounds
    lower = np.full(len(upper), -np.inf)
    if plane:
        normals = np.vstack([normals, plane[0][free]])
        upper, lower = np.r_[upper, plane[1]], np.r_[lower, plane[1]]
    upper, lower = np.r_[high, upper], np.r_[low, lower]
    sense = np.zeros(len(upper), dtype=np.intc)
    sense[-1] = _EQUALITY if plane else 0
    found, _, outcome, _ = daqp.solve(
        np.eye(len(high)),
        -target[free],
        np.ascontiguousarray(normals),
        upper,
        lower,
        sense,
        primal_tol=_QP_SLACK_KW,
        iter_limit=100_000,
    )
    point[free] = np.clip(found, low, high)
    return point if outcome == 1 else None
