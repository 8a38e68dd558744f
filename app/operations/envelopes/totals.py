"""The furthest points of a cohort's set, and its largest totals once an override has cut it."""

from collections.abc import Callable

import highspy
import numpy as np
from numpy.typing import NDArray

from app.operations.envelopes.caps import floor_to_watts
from app.store.tables import Json

Vector = NDArray[np.float64]  # each member's p, and then each one's q


def largest_totals_kw(halfspaces: Json) -> tuple[float, float]:
    """Export and import."""
    furthest = furthest_point_finder(halfspaces)
    total_p = np.repeat([1.0, 0.0], len(halfspaces["a_p"][0]))
    export_kw, import_kw = (float(way @ furthest(way)) for way in (total_p, -total_p))
    return max(0.0, floor_to_watts(export_kw)), max(0.0, floor_to_watts(import_kw))


def furthest_point_finder(halfspaces: Json) -> Callable[[Vector], Vector]:
    """The set is bounded and holds idle, so every direction has a furthest point."""
    normals = np.hstack([halfspaces["a_p"], halfspaces["a_q"]])
    count, width = normals.shape
    rows, columns = normals.nonzero()
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.addVars(width, np.full(width, -np.inf), np.full(width, np.inf))
    solver.addRows(
        count,
        np.full(count, -np.inf),
        np.array(halfspaces["b"]),
        len(rows),
        np.searchsorted(rows, np.arange(count)),
        columns,
        normals[rows, columns],
    )

    def furthest(direction: Vector) -> Vector:
        solver.changeColsCost(width, np.arange(width), -direction)
        solver.run()
        if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"the edge of a cohort's set could not be found: {status}")
        return np.array(solver.getSolution().col_value)

    return furthest
