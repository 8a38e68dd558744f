"""The structured engine: a primal-dual interior-point method for the form in `programme`.

Why a solver of our own: to a general conic solver, a cohort of `m` members is `m (m + 1) / 2`
variables for `W`, and a cone of size `m` on every constraint that couples them all. But the best
`W` follows from the multipliers (see `lewis`), so it need not be a variable, and what is left has
the form of a linear programme in small blocks. This method can also resume and take a warm start,
which constraint generation asks for many times in a design, and Clarabel can't.
`benchmarks/engines.py` compares the two. Clarabel takes over whenever `judge` refuses a solution.

With slacks `s` and multipliers `u`, the optimum has

    G' u = 0        G x + norms(u) + s = b        s_r u_r = w_r

so a logarithm is just a row whose product `s_r u_r` aims at its weight, where an inequality's aims
at zero. Each iteration is Mehrotra's predictor-corrector:

1. Fit each ellipsoid to the multipliers, and find how its norms change with them (`lewis`).
2. Measure the error, and stop if it is within the tolerance or has stalled.
3. Factorise the Newton system, block by block (`newton`).
4. Predict: solve for products of zero. How far that step could go sets the *barrier*, which is the
   product that the inequalities aim at in this iteration.
5. Correct: solve for the barrier, less the predictor's second-order term. While the step is short,
   add Gondzio's correctors, which pull outlying products back toward their target.
6. Step, stopping short of where any slack or multiplier would reach zero.
"""

from dataclasses import dataclass

import numpy as np

from solver_core.allocation.lewis import Curvature, Fit, fit_ellipsoid, refine
from solver_core.allocation.newton import NewtonSystem
from solver_core.allocation.programme import Programme, Solution
from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel

# Speed. A solve gives up after so many iterations, or once it is nearly done and so many in a row
# have brought no gain, as happens when rounding error takes over.
MAX_ITERATIONS = 150
STALLED_ITERATIONS = 8
# Speed. How closely each iteration fits the ellipsoids. It can be loose, as a Newton step follows.
LEWIS_TOLERANCE = 0.15
# Speed. A warm start is the first earlier iterate whose error was below this many times the change
# in the problem. A later one is nearer the answer, but too near the boundary to take long steps.
RESTART_ERROR = 2.0
# Speed. Up to so many of Gondzio's correctors are tried on a step shorter than this. Each costs a
# solve with the factors at hand, and may save a factorisation.
CORRECTORS, CORRECT_BELOW = 2, 0.85
BAND = 10.0  # Speed. Correctors leave products within this factor of their target: Gondzio's value
TO_BOUNDARY = 0.99  # Speed. The customary share of the way to the boundary that a step may go
FIRST_BARRIER = 1.0  # Speed. A cold start's products, of the size that the programme is scaled to
# Speed. The least duality gap to aim at, as a share of the error. A barrier that falls further
# ahead of the error shortens the later steps.
BARRIER_LEAD = 0.03


@dataclass(frozen=True)
class Iterate:
    x: Reals  # (columns,)
    slack: Reals  # (rows,) `s`
    multipliers: Reals  # (rows,) `u`
    guesses: list[Reals]  # (axes,) for each ellipsoid: the norms that its next fit starts from


@dataclass(frozen=True)
class Path:
    """The iterates of one solve with their errors, as warm starts for a similar programme."""

    system: NewtonSystem
    iterates: list[tuple[float, Iterate]]


def solve_structured(
    programme: Programme, tolerance: float, earlier: Path | None = None, change: float = 0.0
) -> tuple[Solution, Path]:
    """The best iterate found, and the path to it. The caller judges it, as it does Clarabel's.

    With an `earlier` path of this same programme, the solve resumes. With that of another, `change`
    is the share of a constraint's headroom by which its solution misses this programme. The larger
    that is, the further back along the earlier path this one starts.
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
    """Steps 3 to 6: a predictor, a corrector, and Gondzio's correctors while the step is short."""
    log_weight, multipliers = programme.log_weight, point.multipliers
    over = _with_norms(programme, linear, [fit for fit, _ in refined])
    # The norms aren't linear in the multipliers, so a step leaves a residual on their rows. The
    # slack takes it up, wherever that changes the slack by less than a factor of two.
    slack = np.where((-over > point.slack / 2) & (-over < point.slack * 2), -over, point.slack)
    ratio, products, is_limit = slack / multipliers, slack * multipliers, log_weight == 0
    system.factorise(ratio, [curvature for _, curvature in refined])

    def direction(aim: Reals, refinements: int) -> tuple[Reals, Reals, Reals, float]:
        """The steps in `x`, `s` and `u` toward products of `aim`, and how far they can go."""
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
        trial_products = (slack + trial * slack_step) * (multipliers + trial * multiplier_step)
        aim = aim + np.maximum(
            np.clip(trial_products, target / BAND, target * BAND) - trial_products, -target * BAND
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
    """A cold start, with whatever variables and rows the earlier path shares taken from it."""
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
    """The positions of the keys that are in both, in each of the two."""
    _, here, there = np.intersect1d(keys, earlier, assume_unique=True, return_indices=True)
    return here, there
