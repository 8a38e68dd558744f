"""The geometry of a cohort's set. It needs numpy and solvers: import it where it is used."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import daqp
import highspy
import numpy as np
from numpy.typing import NDArray

from app.operations.envelopes.caps import FLOAT_ERROR_KW, floor_to_watts
from app.store.tables import Json
from solver_core.formats.case import MAX_POWER_KW

Vector = NDArray[np.float64]

_ROWS_PER_ROUND = 8
_LP_SLACK_KW = 1e-7
_QP_SLACK_KW = 1e-10
_EQUALITY = 5  # in daqp's `sense`


@dataclass(frozen=True)
class Polytope:
    """`normals x <= bounds`. It is bounded, and holds idle."""

    normals: NDArray[np.float64]  # (rows, columns)
    bounds: Vector

    @classmethod
    def of(cls, halfspaces: Json) -> Self:
        """The columns are each member's p, and then each one's q."""
        return cls(np.hstack([halfspaces["a_p"], halfspaces["a_q"]]), np.array(halfspaces["b"]))

    def holds(self, point: Vector, slack_kw: float = FLOAT_ERROR_KW) -> bool:
        return bool((self.normals @ point <= self.bounds + slack_kw).all())

    def reach_of_boxes(self, export_kw: Vector, import_kw: Vector) -> NDArray[np.float64]:
        """(rows, members) how far each member's box reaches into each row."""
        a_p = self.normals[:, : len(export_kw)]
        return np.maximum(a_p * export_kw, -a_p * import_kw)

    def section(self, free: NDArray[np.bool_], taken: Vector | float = 0.0) -> "Polytope":
        """What is left for the free columns once the others have `taken` so much of each row."""
        normals = self.normals[:, free]
        rows = normals.any(axis=1)
        return Polytope(normals[rows], np.maximum(self.bounds - taken, 0.0)[rows])

    def largest_totals_kw(self) -> tuple[float, float]:
        """Export and import."""
        furthest = self.furthest_point_finder()
        total_p = np.repeat([1.0, 0.0], self.normals.shape[1] // 2)
        export_kw, import_kw = (float(way @ furthest(way)) for way in (total_p, -total_p))
        return max(0.0, floor_to_watts(export_kw)), max(0.0, floor_to_watts(import_kw))

    def furthest_point_finder(self) -> Callable[[Vector], Vector]:
        """Few of a large set's dense rows ever bind, so the solver gets only those it breaks."""
        normals, bounds, width = self.normals, self.bounds, self.normals.shape[1]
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
                if excess[worst[0]] <= _LP_SLACK_KW:
                    return point
                give(worst[excess[worst] > _LP_SLACK_KW])

        give(np.flatnonzero(self.on_one_axis))
        return furthest

    def nearest(self, target: Vector, plane: tuple[Vector, float] | None = None) -> Vector | None:
        """The Euclidean projection, within the plane `normal x = value` if one is given.

        None if the solver finds no such point.
        """
        low, high = self.sides()
        normals, upper = self.normals[~self.on_one_axis], self.bounds[~self.on_one_axis]
        lower = np.full(len(upper), -np.inf)
        if plane:
            normals = np.vstack([normals, plane[0]])
            upper, lower = np.r_[upper, plane[1]], np.r_[lower, plane[1]]
        upper, lower = np.r_[high, upper], np.r_[low, lower]
        sense = np.zeros(len(upper), dtype=np.intc)
        sense[-1] = _EQUALITY if plane else 0
        point, _, outcome, _ = daqp.solve(
            np.eye(len(target)),
            -target,
            np.ascontiguousarray(normals),
            upper,
            lower,
            sense,
            primal_tol=_QP_SLACK_KW,
            iter_limit=100_000,
        )
        return np.clip(point, low, high) if outcome == 1 else None

    @property
    def on_one_axis(self) -> NDArray[np.bool_]:
        """The rows that bound a single column."""
        return np.asarray(np.count_nonzero(self.normals, axis=1) == 1)

    def sides(self) -> tuple[Vector, Vector]:
        """The lowest and highest value of each column that those rows allow."""
        normals, bounds = self.normals[self.on_one_axis], self.bounds[self.on_one_axis]
        rows, columns = normals.nonzero()
        slopes = normals[rows, columns]
        sides = np.full((2, self.normals.shape[1]), MAX_POWER_KW)
        np.minimum.at(sides, ((slopes > 0).astype(int), columns), bounds[rows] / abs(slopes))
        return -sides[0], sides[1]
