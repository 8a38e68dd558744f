"""Judging an answer from the programme alone, whichever engine gave it."""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.lewis import fit_ellipsoid
from solver_core.allocation.programme import Programme, Solution

MAX_INFEASIBILITY = 1e-6  # of a row's own scale
MAX_GAP = 5e-6  # for each unit of weight in the objective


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
    """The gap is to the Lagrangian's maximum at the answer's multipliers.

    Multipliers that don't quite balance are charged as if each variable could move by its scale.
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
