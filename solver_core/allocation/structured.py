"""The structured engine: Mehrotra's predictor-corrector, with every `W` eliminated.

The ellipsoids follow from the multipliers (see `lewis`), so what is left has the form of a linear
programme. A logarithm is a row whose slack times multiplier aims at its weight and not at zero.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.lewis import fit_ellipsoid, refine
from solver_core.allocation.newton import NewtonSystem
from solver_core.allocation.programme import Programme, Solution
from solver_core.arrays import Indices, Reals

MAX_ITERATIONS = 120
STALLED_ITERATIONS = 8
LEWIS_TOLERANCE = 0.05
# A like programme starts from the iterate that first came this near: later ones hug the boundary.
RESTART_ERROR = 3e-2
COUNT = [0]


@dataclass(frozen=True)
class Restart:
    """An iterate in the problem's own units, by key, to start a like programme from."""

    column_key: Indices
    row_key: Indices
    x: Reals
    slack: Reals
    multipliers: Reals
    barrier: float


def solve_structured(
    programme: Programme, tolerance: float, restart: Restart | None = None
) -> tuple[Solution, Restart | None]:
    """The best iterate found. The caller checks it, as it does any engine's answer."""
    matrix, bound, log_weight = programme.matrix, programme.bound, programme.log_weight
    is_limit = (log_weight == 0).astype(float)
    size = log_weight.sum() + sum(e.axes.shape[1] for e in programme.ellipsoids) + 1
    x, slack, multipliers = _first_iterate(programme, restart)
    guesses = [np.full(len(e.axes), 0.5) for e in programme.ellipsoids]
    system = NewtonSystem(programme)
    best, best_error, best_iteration, next_restart = None, np.inf, 0, None

    for iteration in range(MAX_ITERATIONS):
        primal = matrix @ x + slack - bound
        overshoot = primal.copy()
        by_axis, fits = [], []
        for ellipsoid, guess in zip(programme.ellipsoids, guesses, strict=True):
            rows = ellipsoid.norm_rows
            by_axis.append(np.bincount(ellipsoid.axis, ellipsoid.length * multipliers[rows]))
            fits.append(fit_ellipsoid(ellipsoid.axes, by_axis[-1], guess, LEWIS_TOLERANCE))
            overshoot[rows] += ellipsoid.length * fits[-1].norms[ellipsoid.axis]
        dual = system.transposed_times(multipliers)
        products = slack * multipliers
        gap = products @ is_limit
        barrier = gap / is_limit.sum()
        off_centre = np.abs(products - log_weight) @ (1 - is_limit)
        residual = np.abs(dual) @ (1 + np.abs(x)) + np.abs(overshoot) @ multipliers
        error = max((gap + off_centre + residual) / size, (overshoot - slack).max())
        if not np.isfinite(error):
            break
        if error < best_error:
            best = Solution(x, [fit.shape for fit in fits], multipliers)
            best_error, best_iteration = error, iteration
        if next_restart is None and error < max(RESTART_ERROR, tolerance):
            next_restart = _restart(programme, x, slack, multipliers, barrier)
        stalled = best_error < 1e-4 and iteration - best_iteration >= STALLED_ITERATIONS
        if error < tolerance or stalled:
            break
        COUNT[0] += 1

        refined = [refine(fit, weights) for fit, weights in zip(fits, by_axis, strict=True)]
        for ellipsoid, (norms, _) in zip(programme.ellipsoids, refined, strict=True):
            primal[ellipsoid.norm_rows] += ellipsoid.length * norms[ellipsoid.axis]
        ratio = slack / multipliers
        try:
            system.factorise(ratio, [curvature for _, curvature in refined])
        except np.linalg.LinAlgError:
            break

        wanted = (log_weight - products) / multipliers
        _, multiplier_step = system.solve(dual, primal + wanted, 0)
        slack_step = wanted - ratio * multiplier_step
        length = min(1.0, _to_boundary(slack, slack_step, multipliers, multiplier_step))
        predicted = (slack + length * slack_step) * (multipliers + length * multiplier_step)
        centring = min(1.0, predicted @ is_limit / gap) ** 3
        target = max(centring * barrier, 0.1 * tolerance * size / is_limit.sum())

        second_order = slack_step * multiplier_step * length
        wanted = (np.maximum(log_weight, target) - products - second_order) / multipliers
        step, multiplier_step = system.solve(
            dual, primal + wanted, 2 if error < 1e-5 else int(error < 1e-3)
        )
        slack_step = wanted - ratio * multiplier_step
        length = min(1.0, 0.99 * _to_boundary(slack, slack_step, multipliers, multiplier_step))
        x, slack = x + length * step, slack + length * slack_step
        multipliers = multipliers + length * multiplier_step

        for k, ellipsoid in enumerate(programme.ellipsoids):
            norms, curvature = refined[k]
            moved = np.bincount(
                ellipsoid.axis, ellipsoid.length * multiplier_step[ellipsoid.norm_rows]
            )
            guesses[k] = norms * np.exp(np.clip(-length * (curvature @ moved) / norms, -1, 1))
    if best is None:
        raise np.linalg.LinAlgError("the first iterate is not finite")
    return best, next_restart


def _to_boundary(slack: Reals, slack_step: Reals, dual: Reals, dual_step: Reals) -> float:
    steepest = min((slack_step / slack).min(), (dual_step / dual).min())
    return float(-1 / steepest) if steepest < 0 else np.inf


def _first_iterate(programme: Programme, restart: Restart | None) -> tuple[Reals, Reals, Reals]:
    x, barrier, least_slack = programme.start.copy(), 0.3, 0.3
    if restart is not None:
        here, there = _matching(programme.column_key, restart.column_key)
        x[here] = restart.x[there] / programme.column_scale[here]
        barrier = restart.barrier
        least_slack = float(np.sqrt(barrier))
    slack = np.maximum(programme.bound - programme.matrix @ x, least_slack)
    multipliers = np.maximum(programme.log_weight, barrier) / slack
    if restart is not None:
        here, there = _matching(programme.row_key, restart.row_key)
        slack[here] = restart.slack[there] / programme.row_scale[here]
        multipliers[here] = restart.multipliers[there] * programme.row_scale[here]
    return x, slack, multipliers


def _restart(
    programme: Programme, x: Reals, slack: Reals, multipliers: Reals, barrier: float
) -> Restart:
    return Restart(
        programme.column_key,
        programme.row_key,
        x * programme.column_scale,
        slack * programme.row_scale,
        multipliers / programme.row_scale,
        barrier,
    )


def _matching(keys: Indices, earlier: Indices) -> tuple[Indices, Indices]:
    _, here, there = np.intersect1d(keys, earlier, assume_unique=True, return_indices=True)
    return here, there
