"""Judging a solution by its feasibility and duality gap, whichever engine gave it."""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.lewis import fit_ellipsoid
from solver_core.allocation.programme import Programme, Solution

# Safety, of `linear` results only: the others are proved afterwards. A row may be violated by this
# share of its own scale, which is a watt in a megawatt.
MAX_INFEASIBILITY = 1e-6
# Range. The duality gap for each unit of weight in the objective. The objective is a sum of
# logarithms, so this is about the share of its range that a typical customer may be short.
MAX_GAP = 5e-6


@dataclass(frozen=True)
class Verdict:
    objective: float
    infeasibility: float
    gap: float

    @property
    def is_optimal(self) -> bool:
        return self.infeasibility <= MAX_INFEASIBILITY and self.gap <= MAX_GAP

    def __str__(self) -> str:
        return f"infeasibility {self.infeasibility:.1e}, duality gap {self.gap:.1e}"


def judge(programme: Programme, solution: Solution) -> Verdict:
    """Measure a solution against the programme alone, whatever status the engine reported.

    The Lagrangian's maximum at the solution's multipliers is an upper bound on the objective, and
    the gap is the distance to it. Where the multipliers leave a dual residual, it is added to the
    gap as if each variable could move by its typical size.
    """
    multipliers, logs = solution.multipliers, programme.log_weight > 0
    slack = programme.bound - programme.matrix @ solution.x
    weights = programme.log_weight[logs]
    if not (np.isfinite(slack).all() and (slack[logs] > 0).all() and (multipliers > 0).all()):
        return Verdict(np.nan, np.inf, np.inf)
    objective = weights @ np.log(slack[logs])
    upper = multipliers @ slack + weights @ (np.log(weights / multipliers[logs]) - 1)
    size = weights.sum() + 1
    for ellipsoid, shape in zip(programme.ellipsoids, solution.shapes, strict=True):
        norms = np.linalg.norm(ellipsoid.axes @ shape, axis=1)
        slack[ellipsoid.norm_rows] -= ellipsoid.length * norms[ellipsoid.axis]
        objective += np.linalg.slogdet(shape)[1]
        by_axis = ellipsoid.by_axis(multipliers)
        best = fit_ellipsoid(ellipsoid.axes, by_axis, norms, tolerance=1e-5)
        upper += np.log(best.shape.diagonal()).sum() - by_axis @ best.norms
        size += len(shape)
    unbalanced = np.abs(multipliers @ programme.matrix).sum()
    return Verdict(
        objective=float(objective + programme.constant),
        infeasibility=float(max(-slack.min(), 0.0)),
        gap=float((abs(upper - objective) + unbalanced) / size),
    )
