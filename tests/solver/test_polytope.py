"""A polytope against the half-spaces that it stands for, and the rounding of limits."""

import math

import numpy as np
import pytest

from solver_core.formats.result import Halfspaces
from solver_core.polytope import Polytope, side_by_side
from solver_core.rounding import floor_to_watts


def holds(halfspaces, p, q):
    return (np.dot(halfspaces.a_p, p) + np.dot(halfspaces.a_q, q) <= halfspaces.b).all()


@pytest.mark.parametrize("seed", range(4))
def test_every_form_of_a_set_holds_the_same_points(seed):
    rng = np.random.default_rng(seed)
    sparse = rng.normal(size=(12, 6)) * (rng.random((12, 6)) < 0.4)
    rows = rng.permutation(np.vstack([sparse, 2 * np.eye(6), -np.eye(6)]))
    given = Halfspaces(a_p=rows[:, :3], a_q=rows[:, 3:], b=rng.uniform(1, 3, len(rows)))
    polytope, order = Polytope.from_halfspaces(given), np.array([2, 0, 1])
    verdicts = set()
    for p, q in rng.normal(0, 0.7, (200, 2, 3)):
        verdicts.add(is_inside := holds(given, p, q))
        assert polytope.holds(side_by_side(p, q)) == is_inside
        assert holds(polytope.to_halfspaces(), p, q) == is_inside
        assert polytope.reordered(order).holds(side_by_side(p[order], q[order])) == is_inside
        free = rng.random(6) < 0.6
        point = side_by_side(p, q) * free
        assert polytope.section(free).holds(point) == holds(given, point[::2], point[1::2])
    assert verdicts == {True, False}


def test_whole_watts_are_kept_and_the_rest_go_down():
    whole_kw = np.arange(-20_000, 20_000) / 1000
    for given_kw in (whole_kw, whole_kw + 0.1 - 0.1, whole_kw + 0.000999):
        assert floor_to_watts(given_kw).tolist() == whole_kw.tolist()
        assert list(map(floor_to_watts, given_kw.tolist())) == whole_kw.tolist()
    assert math.copysign(1, floor_to_watts(-0.0)) == 1
