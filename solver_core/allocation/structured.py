"""The structured engine: Mehrotra's predictor-corrector, with every `W` eliminated.

The ellipsoids follow from the multipliers (see `lewis`), so what is left has the form of a linear
programme. A logarithm is a row whose slack times multiplier aims at its weight and not at zero.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.lewis import Curvature, Fit, fit_ellipsoid, refine
from solver_core.allocation.newton import NewtonSystem
from solver_core.allocation.programme import Programme, Solution
from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel

MAX_ITERATIONS = 150
STALLED_ITERATIONS = 8
LEWIS_TOLERANCE = 0.15
# A like programme starts from the first iterate with less error than this, per unit of change.
RESTART_ERROR = 2.0
CORRECTORS, CORRECT_BELOW = 2, 0.85
BAND = 10.0  # of the products around their target, which a corrector leaves alone
TO_BOUNDARY = 0.99
FIRST_BARRIER = 1.0
BARRIER_LEAD = 0.03  # of the error: a barrier that falls further ahead of it shortens later steps


@dataclass(frozen=True)
class Iterate:
    x: Reals
    slack: Reals
    multipliers: Reals
    guesses: list[Reals]  # of each ellipsoid's norms


@dataclass(frozen=True)
class Path:
    """The iterates of one solve with their errors, to start a like programme from."""

    system: NewtonSystem
    iterates: list[tuple[float, Iterate]]


def solve_structured(
    programme: Programme, tolerance: float, earlier: Path | None = None, change: float = 0.0
) -> tuple[Solution, Path]:
    """The best iterate found. The caller checks it, as it does any engine's answer.

    `change` is how far the `earlier` answer is from fitting this programme, as a share of a row.
    The larger it is, the further back along the earlier path this one starts.
    """
    is_limit = (programme.log_weight == 0).astype(float)
    size = programme.log_weight.sum() + sum(e.axes.shape[1] for e in programme.ellipsoids) + 1
    if earlier is not None and earlier.system.programme is programme:
        path, point = Path(earlier.system, earlier.iterates[:-1]), earlier.iterates[-1][1]
    else:
        path, point = Path(NewtonSystem(programme), []), _first_iterate(programme, earlier, change)
    system = path.system
    best, best_error, best_iteration = None, np.inf, 0

    for iteration in range(MAX_ITERATIONS):
        by_axis = [e.by_axis(point.multipliers) for e in programme.ellipsoids]
        fits = [
            fit_ellipsoid(ellipsoid.axes, multipliers, guess, LEWIS_TOLERANCE)
            for ellipsoid, multipliers, guess in zip(
                programme.ellipsoids, by_axis, point.guesses, strict=True
            )
        ]
        linear = programme.on_rows(point.x) - programme.bound
        dual = programme.on_columns(point.multipliers)
        error = _error(programme, point, _with_norms(programme, linear, fits), dual, size)
        if not np.isfinite(error):
            break
        path.iterates.append((error, point))
        if error < best_error:
            best = Solution(point.x, [fit.shape for fit in fits], point.multipliers)
            best_error, best_iteration = error, iteration
        stalled = best_error < 1e-4 and iteration - best_iteration >= STALLED_ITERATIONS
        if error < tolerance or stalled:
            break
        least_barrier = max(0.1 * tolerance, BARRIER_LEAD * min(error, 1)) * size / is_limit.sum()
        try:
            refined = list(map(refine, fits, by_axis, system.wants_root))
            point = _advance(programme, system, point, refined, linear, dual, error, least_barrier)
        except np.linalg.LinAlgError:
            break
    if best is None:
        raise np.linalg.LinAlgError("the first iterate is not finite")
    return best, path


def _with_norms(programme: Programme, linear: Reals, fits: list[Fit]) -> Reals:
    """Each row's left side less its bound."""
    total = linear.copy()
    for ellipsoid, fit in zip(programme.ellipsoids, fits, strict=True):
        total[ellipsoid.norm_rows] += ellipsoid.length * fit.norms[ellipsoid.axis]
    return total


def _error(programme: Programme, point: Iterate, over: Reals, dual: Reals, size: float) -> float:
    """The larger of the worst infeasibility and the duality gap per unit of objective weight."""
    gap = np.abs(point.slack * point.multipliers - programme.log_weight).sum()
    gap += np.abs(dual) @ (1 + np.abs(point.x)) + np.abs(over + point.slack) @ point.multipliers
    return float(np.maximum(gap / size, over.max()))


def _advance(
    programme: Programme,
    system: NewtonSystem,
    point: Iterate,
    refined: list[tuple[Fit, Curvature]],
    linear: Reals,
    dual: Reals,
    error: float,
    least_barrier: float,
) -> Iterate:
    """A predictor, a corrector, and Gondzio's further correctors while the step is short."""
    log_weight, multipliers = programme.log_weight, point.multipliers
    over = _with_norms(programme, linear, [fit for fit, _ in refined])
    # A norm seldom lands where the last step aimed it. Where there is room, its slack gives.
    slack = np.where((-over > point.slack / 2) & (-over < point.slack * 2), -over, point.slack)
    ratio, products, is_limit = slack / multipliers, slack * multipliers, log_weight == 0
    system.factorise(ratio, [curvature for _, curvature in refined])

    def direction(aim: Reals, refinements: int) -> tuple[Reals, Reals, Reals, float]:
        wanted = (aim - products) / multipliers
        step, multiplier_step = system.solve(dual, over + slack + wanted, refinements)
        slack_step = wanted - ratio * multiplier_step
        length = _step_length(slack, slack_step, multipliers, multiplier_step)
        return step, slack_step, multiplier_step, length

    _, slack_step, multiplier_step, length = direction(log_weight, 0)
    gap = products @ is_limit
    predicted = (slack + length * slack_step) * (multipliers + length * multiplier_step) @ is_limit
    barrier = max(min(1.0, predicted / gap) ** 3 * gap / is_limit.sum(), least_barrier)
    target = np.maximum(log_weight, barrier)
    aim = target - slack_step * multiplier_step * length
    refinements = 2 if error < 1e-6 else int(error < 1e-4)
    step, slack_step, multiplier_step, length = direction(aim, refinements)
    for _ in range(CORRECTORS):
        if length > CORRECT_BELOW:
            break
        trial = min(1.0, 1.5 * length + 0.2)
        reached = (slack + trial * slack_step) * (multipliers + trial * multiplier_step)
        aim = aim + np.maximum(
            np.clip(reached, target / BAND, target * BAND) - reached, -target * BAND
        )
        corrected = direction(aim, refinements)
        if corrected[3] < 1.02 * length:
            break
        step, slack_step, multiplier_step, length = corrected

    guesses = [
        fit.norms
        * np.exp(np.clip(-length * curvature.times(e.by_axis(multiplier_step)) / fit.norms, -1, 1))
        for e, (fit, curvature) in zip(programme.ellipsoids, refined, strict=True)
    ]
    return Iterate(
        point.x + length * step,
        slack + length * slack_step,
        multipliers + length * multiplier_step,
        guesses,
    )


@kernel("f8(f8[::1], f8[::1], f8[::1], f8[::1])")
def _step_length(slack: Reals, slack_step: Reals, multipliers: Reals, step: Reals) -> float:
    """At most one, and short of where a slack or a multiplier would reach zero."""
    steepest = TO_BOUNDARY
    for row in range(len(slack)):
        steepest = max(steepest, -slack_step[row] / slack[row], -step[row] / multipliers[row])
    return TO_BOUNDARY / steepest


def _first_iterate(programme: Programme, earlier: Path | None, change: float) -> Iterate:
    x, barrier = programme.start.copy(), FIRST_BARRIER
    guesses = [np.full(len(e.axes), 0.5) for e in programme.ellipsoids]
    if earlier is None:
        slack = np.maximum(programme.bound - programme.matrix @ x, barrier)
        return Iterate(x, slack, np.maximum(programme.log_weight, barrier) / slack, guesses)

    old = earlier.system.programme
    near = (point for error, point in earlier.iterates if error < RESTART_ERROR * change)
    point = next(near, earlier.iterates[-1][1])
    here, there = _matching(programme.column_key, old.column_key)
    x[here] = (point.x * old.column_scale)[there] / programme.column_scale[here]
    barrier = (point.slack * point.multipliers)[old.log_weight == 0].mean()
    slack = np.maximum(np.abs(programme.bound - programme.matrix @ x), np.sqrt(barrier))
    multipliers = np.maximum(programme.log_weight, barrier) / slack
    here, there = _matching(programme.row_key, old.row_key)
    rescale = old.row_scale[there] / programme.row_scale[here]
    slack[here], multipliers[here] = (
        point.slack[there] * rescale,
        point.multipliers[there] / rescale,
    )
    return Iterate(x, slack, multipliers, guesses)


def _matching(keys: Indices, earlier: Indices) -> tuple[Indices, Indices]:
    _, here, there = np.intersect1d(keys, earlier, assume_unique=True, return_indices=True)
    return here, there
