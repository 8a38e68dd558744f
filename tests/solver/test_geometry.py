"""The compiled geometry against scipy's."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from solver_core.envelopes import support as support_module
from solver_core.envelopes.clipping import MAX_CORNERS, clip_boxes
from solver_core.envelopes.metrics import areas, gini
from solver_core.envelopes.polytope import make_polytope, rounded_around
from solver_core.envelopes.simplex import best_vertices
from solver_core.envelopes.support import support_bounds, support_points
from solver_core.limits.sharing import fit_boxes
from solver_core.polytope import Polytope


def random_facets(seed, members):
    """Clusters of near copies, some through the origin, in a box with some sides of zero."""
    rng = np.random.default_rng(seed)
    normals = np.repeat(rng.normal(size=(12, 2 * members)), 6, axis=0)
    normals += rng.normal(size=normals.shape) * rng.choice([0, 1e-4, 0.05], (72, 1))
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    bounds = np.repeat(rng.choice([0, 1e-3, 1, 3], 12), 6) * rng.uniform(1, 1.01, 72)
    sides = rng.choice([0.0, 2.0, 5.0, 5.0], (2, 2 * members))
    costs = np.vstack([rng.normal(size=(8, 2 * members)), normals[::9], np.tile([1, 0], members)])
    return normals, bounds, sides, costs


def supports(normals, bounds, sides, costs):
    box = list(zip(-sides[1], sides[0], strict=True))
    return np.array([-linprog(-cost, normals, bounds, bounds=box).fun for cost in costs])


def attained(polytope, costs):
    vertices = support_points(polytope, costs.view(complex)).view(float)
    assert (vertices @ polytope.normals.T <= polytope.bounds + 1e-6).all()
    return (vertices * costs).sum(axis=1)


@pytest.mark.parametrize("members", [1, 4, 20])
@pytest.mark.parametrize("seed", range(4))
def test_best_vertices_are_those_of_a_general_solver(seed, members):
    normals, bounds, sides, costs = random_facets(seed, members)
    polytope = Polytope(np.arange(members), normals, bounds, sides)
    assert attained(polytope, costs) == pytest.approx(
        supports(normals, bounds, sides, costs), abs=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_start_from_the_last_vertex_ends_where_a_fresh_one_does(seed):
    normals, bounds, sides, costs = random_facets(seed, 10)
    wander = np.random.default_rng(seed).normal(0, 0.3, (200, 20)).cumsum(axis=0)
    costs, polytope = np.vstack([costs, wander]), Polytope(np.arange(10), normals, bounds, sides)
    singly = np.concatenate([attained(polytope, cost[None]) for cost in costs])
    assert attained(polytope, costs) == pytest.approx(singly, abs=1e-5)


def test_highs_answers_where_the_simplex_gives_up(monkeypatch):
    normals, bounds, sides, costs = random_facets(0, 4)
    monkeypatch.setattr(support_module, "best_vertices", lambda *_: np.zeros(len(costs), bool))
    polytope = Polytope(np.arange(4), normals, bounds, sides)
    optima = supports(normals, bounds, sides, costs)
    assert attained(polytope, costs) == pytest.approx(optima, abs=1e-4)
    assert support_bounds(polytope, costs.view(complex)) == pytest.approx(optima, abs=1e-4)


@pytest.mark.parametrize("members", [1, 4, 20])
@pytest.mark.parametrize("seed", range(4))
def test_a_support_bound_is_never_below_the_optimum_and_is_tight(seed, members):
    normals, bounds, sides, costs = random_facets(seed, members)
    polytope = Polytope(np.arange(members), normals, bounds, sides)
    above = support_bounds(polytope, costs.view(complex)) - supports(normals, bounds, sides, costs)
    assert above.min() >= -1e-9
    assert above.max() < 1e-4


WRONG_MULTIPLIERS = {
    "zero": lambda nu, rng: 0 * nu,
    "too small": lambda nu, rng: 0.9 * nu,
    "too large": lambda nu, rng: 1.1 * nu,
    "negative": lambda nu, rng: nu - rng.random(nu.shape),
    "of other facets": lambda nu, rng: rng.permuted(nu, axis=1),
    "random": lambda nu, rng: rng.normal(size=nu.shape),
    "not numbers": lambda nu, rng: np.nan * nu,
}


@pytest.mark.parametrize("wrong", WRONG_MULTIPLIERS)
@pytest.mark.parametrize("seed", range(3))
def test_wrong_multipliers_only_loosen_a_support_bound(seed, wrong, monkeypatch):
    def mistaken(*arguments):
        found, (*_, vertices, _, nu) = best_vertices(*arguments), arguments
        vertices[:], nu[:] = 0, WRONG_MULTIPLIERS[wrong](nu, np.random.default_rng(seed))
        return found

    monkeypatch.setattr(support_module, "best_vertices", mistaken)
    normals, bounds, sides, costs = random_facets(seed, 6)
    polytope = Polytope(np.arange(6), normals, bounds, sides)
    above = support_bounds(polytope, costs.view(complex)) - supports(normals, bounds, sides, costs)
    assert above.min() >= -1e-9
    assert above.max() > 1e-3  # the mistake did get through to the bound


@pytest.mark.parametrize("members", [2, 12])
@pytest.mark.parametrize("seed", range(4))
def test_dropping_and_rounding_facets_never_enlarges_a_polytope(seed, members):
    normals, bounds, sides, _ = random_facets(seed, members)
    sensitivities = normals.view(complex)
    fewer = make_polytope(np.arange(members), sensitivities, bounds, 0 * bounds, sides, prune=True)
    fewer = rounded_around(fewer, np.zeros_like(sides))
    assert len(fewer.bounds) < len(bounds)
    assert (supports(fewer.normals, fewer.bounds, sides, normals) <= bounds + 1e-5).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_clipped_polygon_is_inside_the_exact_one_and_nearly_fills_it(seed):
    rng = np.random.default_rng(seed)
    sensitivities = np.exp(2j * np.pi * rng.random((1, 150)))
    shares = rng.uniform(1, [1.001, 1.2, 5][seed % 3], (1, 150))
    corners, counts = np.zeros((1, MAX_CORNERS), complex), np.zeros(1, np.int64)
    limit_kw = np.zeros((1, 2))
    clip_boxes(sensitivities, shares, np.full((1, 4), 9.0), np.zeros(1), corners, counts, limit_kw)

    outline = corners[:, : counts[0]]
    assert ((np.conj(sensitivities) * outline.T).real <= shares + 1e-9).all()
    assert np.array_equal(outline, outline.round(3))
    planes = np.c_[sensitivities[0].real, sensitivities[0].imag, -shares[0]]
    exact = ConvexHull(HalfspaceIntersection(planes, np.zeros(2)).intersections).volume
    assert 0.98 * exact < areas(outline)[0] <= exact
    assert limit_kw[0, 0] == pytest.approx(1 / (sensitivities.real / shares).max() - 5e-4, abs=5e-4)


def test_boxes_are_levelled_from_the_top_of_a_constraint():
    wanted_kw = np.array([[1.0, 4.0, 9.0, 5.0], [2.0, 2.0, 2.0, 2.0]])
    per_limit_kw = np.array([[[1.0, 1.0, 2.0, 0.0], [0.0, 0.0, 0.0, 0.0]]])
    fitted_kw = fit_boxes(per_limit_kw, np.array([7.0]), wanted_kw)
    assert fitted_kw.tolist() == [[1, 3, 1.5, 5], [2, 2, 2, 2]]


def test_gini_is_the_mean_difference_over_twice_the_mean():
    amounts, weights = np.random.default_rng(0).uniform(0.1, 3, (2, 9))
    shares = amounts / weights
    expected = np.abs(shares[:, None] - shares).mean() / (2 * shares.mean())
    assert gini(np.r_[amounts, 7], np.r_[weights, 0]) == pytest.approx(expected)
