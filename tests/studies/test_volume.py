"""The sampled volume, on shapes whose volume is known."""

from itertools import product
from math import lgamma, log

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.stats import special_ortho_group

from solver_core.studies.volume import log_volume

# The studies report the volume's n-th root, so that is what is held to 4 %.
SIDE_TOLERANCE = 0.04


def estimate(normals, bounds, low, high, seed=0):
    size = normals.shape[1]
    box = np.full(size, float(low)), np.full(size, float(high))
    return log_volume(normals, np.asarray(bounds, float), *box, np.random.default_rng(seed))


def simplex(size):
    return np.ones((1, size)), [1], 0, 1, -lgamma(size + 1)


def cross_polytope(size):
    normals = np.array(list(product([-1.0, 1.0], repeat=size)))
    return normals, np.ones(len(normals)), -1, 1, size * log(2) - lgamma(size + 1)


def tilted_plank(size):
    """A thousand times as long as it is thick, and at an angle to every axis."""
    axes, half = special_ortho_group.rvs(size, random_state=1), np.geomspace(1e-3, 1, size)
    return np.vstack([axes, -axes]), np.r_[half, half], -3, 3, np.log(2 * half).sum()


def half_cube(size):
    return np.ones((1, size)), [0], -2, 2, size * log(4) - log(2)


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        (simplex, 3),
        (simplex, 16),
        (simplex, 40),
        (cross_polytope, 8),
        (tilted_plank, 12),
        (half_cube, 55),
    ],
)
def test_known_volumes(shape, size):
    *polytope, exact = shape(size)
    assert estimate(*polytope) / size == pytest.approx(exact / size, abs=SIDE_TOLERANCE)


@pytest.mark.parametrize("seed", range(3))
def test_random_polytopes_agree_with_qhull(seed):
    rng, size = np.random.default_rng(seed), 5
    normals, bounds = rng.normal(size=(25, size)), rng.uniform(0.5, 1.5, 25)
    faces = np.vstack([normals, np.eye(size), -np.eye(size)])
    halfspaces = np.c_[faces, -np.r_[bounds, np.ones(2 * size)]]
    exact = ConvexHull(
        HalfspaceIntersection(halfspaces, np.zeros(size)).intersections, qhull_options="QJ"
    )
    assert estimate(normals, bounds, -1, 1, seed) / size == pytest.approx(
        log(exact.volume) / size, abs=SIDE_TOLERANCE
    )


def test_a_box_that_nothing_cuts_is_exact():
    assert estimate(np.empty((0, 3)), [], -1, 2) == pytest.approx(log(27))
    assert estimate(np.ones((1, 3)), [100], -1, 2) == pytest.approx(log(27))


@pytest.mark.parametrize("bounds", [[0, 0], [-1, -1]], ids=["flat", "empty"])
def test_no_interior_is_no_volume(bounds):
    assert estimate(np.array([[1.0, 1.0], [-1.0, -1.0]]), bounds, -1, 1) == -np.inf
