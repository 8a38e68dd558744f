"""The largest totals in a cohort's set, once an override has cut it."""

import highspy
import numpy as np

from app.operations.envelopes.caps import floor_to_watts
from app.store.tables import Json


def largest_totals_kw(halfspaces: Json) -> tuple[float, float]:
    """Export and import. The set is bounded and holds idle, so both exist."""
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

    def furthest_kw(sign: float) -> float:
        members = width // 2
        solver.changeColsCost(members, np.arange(members), np.full(members, -sign))
        solver.run()
        if (status := solver.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"a capped cohort's total could not be found: {status}")
        return max(0.0, floor_to_watts(-solver.getObjectiveValue()))

    return furthest_kw(1.0), furthest_kw(-1.0)
