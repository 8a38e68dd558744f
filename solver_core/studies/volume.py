"""The volume of a polytope inside a box, estimated by sampling (subset simulation).

Points start uniform in the box, whose volume is known. The polytope's faces then close in by
stages. Each stage multiplies the volume by the share of the points that survive, and those are
copied and stirred by hit-and-run until they are uniform again.
"""

import numpy as np

from solver_core.arrays import Reals, Singles
from solver_core.kernels import kernel

# These trade the estimate's accuracy for its speed, and bear on no design.
# An error in the volume counts for more of a side in few dimensions, where points are also cheap.
COORDINATES, LEAST_POINTS, MOST_POINTS = 50_000, 1000, 4000
POINTS_PER_DIMENSION = 10  # fewer would not show the shape's principal axes
SURVIVING_SHARE = 0.3  # fewer would need more stirring, and more would need more stages
# Faces that are this near, as a share of the box, and still hold too few points, hold no volume.
FLAT = 1e-9


def log_volume(
    normals: Reals, bounds: Reals, low: Reals, high: Reals, rng: np.random.Generator
) -> float:
    """The natural logarithm of the volume of `normals x <= bounds`, `low <= x <= high`."""
    if (high <= low).any():
        return -np.inf
    logarithm, size = float(np.log(high - low).sum()), len(low)
    if not len(bounds):
        return logarithm
    # Work in the unit cube, with faces of unit length.
    normals, bounds = normals * (high - low), bounds - normals @ low
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    normals, bounds = normals / lengths[:, None], bounds / lengths
    count = max(min(COORDINATES // size, MOST_POINTS), LEAST_POINTS, POINTS_PER_DIMENSION * size)
    points, surviving, last_gap = rng.random((count, size)), int(SURVIVING_SHARE * count), np.inf
    while True:
        outside = (points @ normals.T - bounds).max(axis=1)
        gap = max(np.partition(outside, surviving)[surviving], 0.0)
        kept = np.flatnonzero(outside < gap)
        if not len(kept) or (gap and last_gap - gap < FLAT):
            return -np.inf
        logarithm += float(np.log(len(kept) / count))
        if gap == 0:
            return logarithm
        # The principal axes run along a thin shape, where the cube's own axes would get nowhere.
        principal = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))[1].T
        points, last_gap = points[np.resize(rng.permutation(kept), count)], gap
        # In a fixed order the first directions would take all the slack, stage after stage.
        directions = rng.permutation(np.vstack([principal, np.eye(size)]))
        points = _stirred(points, normals, bounds + gap, directions, rng)


def _stirred(
    points: Reals, normals: Reals, bounds: Reals, directions: Reals, rng: np.random.Generator
) -> Reals:
    """Along each direction in turn, every point moves to a random place on its chord."""
    axes = np.eye(points.shape[1])
    faces = np.vstack([normals, axes, -axes])
    slack = np.r_[bounds, np.ones(len(axes)), np.zeros(len(axes))][:, None] - faces @ points.T
    steps = rng.random((len(directions), len(points)), dtype=np.float32)
    _hit_and_run(slack.astype(np.float32), (directions @ faces.T).astype(np.float32), steps)
    moved: Reals = points + steps.T @ directions
    return moved


@kernel("void(f4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _hit_and_run(slack: Singles, rates: Singles, steps: Singles) -> None:
    """`slack` is (faces, points). `steps` comes as uniform draws, and leaves as distances."""
    ahead, behind = np.empty_like(slack[0]), np.empty_like(slack[0])
    for turn in range(len(rates)):
        ahead[:], behind[:], step = np.inf, np.inf, steps[turn]
        for face in range(len(slack)):
            if rates[turn, face] != 0:
                nearest = ahead if rates[turn, face] > 0 else behind
                per_slack, left = np.float32(1) / abs(rates[turn, face]), slack[face]
                for k in range(len(step)):
                    distance = left[k] * per_slack
                    nearest[k] = distance if distance < nearest[k] else nearest[k]
        for k in range(len(step)):
            forward, back = max(ahead[k], 0), max(behind[k], 0)
            step[k] = step[k] * (forward + back) - back
        for face in range(len(slack)):
            rate, left = rates[turn, face], slack[face]
            for k in range(len(step)):
                left[k] -= rate * step[k]
