"""The furthest points of a cohort's set, and its largest totals once an override has cut it."""

from collections.abc import Callable

import highspy
import numpy as np
from numpy.typing import NDArray

from app.operations.envelopes.caps import floor_to_watts
from app.store.tables import Json
from solver_core.formats.case import MAX_POWER_KW

Vector = NDArray[np.float64]  # each member's p, and then each one's q

_ROWS_PER_ROUND = 8
_SLACK_KW = 1e-7


def largest_totals_kw(halfspaces: Json) -> tuple[float, float]:
    """Export and import."""
    furthest = furthest_point_finder(halfspaces)
    total_p = np.repeat([1.0, 0.0], len(halfspaces["a_p"][0]))
    export_kw, import_kw = (float(way @ furthest(way)) for way in (total_p, -total_p))
    return max(0.0, floor_to_watts(export_kw)), max(0.0, floor_to_watts(import_kw))


def furthest_point_finder(halfspaces: Json) -> Callable[[Vector], Vector]:
    """The set is bounded and holds idle, so every direction has a furthest point.

    Few of a large set's dense rows ever bind, so the solver is given only those that it breaks.
    """
    normals, bounds = np.hstack([halfspaces["a_p"], halfspaces["a_q"]]), np.array(halfspaces["b"])
    width = normals.shape[1]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.addVars(width, np.full(width, -MAX_POWER_KW), np.full(width, MAX_POWER_KW))
    is_given = np.zeros(len(bounds), dtype=bool)

    def give(chosen: NDArray[np.intp]) -> None:
        count, (rows, columns) = len(chosen), normals[chosen].nonzero()
        starts, values = np.searchsorted(rows, np.arange(count)), normals[chosen][rows, columns]
        lower = np.full(count, -np.inf)
        solver.addRows(count, lower, bounds[chosen], len(rows), starts, columns, values)
        is_given[chosen] = True

    def furthest(direction: Vector) -> Vector:
        solver.changeColsCost(width, np.arange(width), -direction)
        while True:
            solver.run()
            if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise RuntimeError(f"the edge of a cohort's set could not be found: {status}")
            point = np.array(solver.getSolution().col_value)
            excess = np.where(is_given, 0.0, normals @ point - bounds)
            worst = np.argsort(-excess)[:_ROWS_PER_ROUND]
            if excess[worst[0]] <= _SLACK_KW:
                return point
            give(worst[excess[worst] > _SLACK_KW])

    give(np.flatnonzero(np.count_nonzero(normals, axis=1) == 1))
    return furthest
