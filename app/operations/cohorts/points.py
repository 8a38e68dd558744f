"""Choosing a point of a cohort's set. Each is checked against the set after it is rounded."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from app.operations.cohorts.programmes import furthest_point_finder, nearest
from solver_core.arrays import Reals
from solver_core.polytope import Polytope, side_by_side

_STEPS_PER_KW = 1e6  # points are answered in whole milliwatts
# The edge of a set has no room for a plane through it, so totals stop short by one of these.
_SHORTFALLS_KW = (0.0, 1e-6, 1e-5, 1e-4)


def nearest_point(polytope: Polytope, target: Reals) -> Reals:
    return _rounded_inside(polytope, lambda within: nearest(within, target))


def largest_total_kw(polytope: Polytope, way: Reals) -> float:
    return float(way @ furthest_point_finder(polytope)(way))


def nearest_with_total(polytope: Polytope, target: Reals, way: Reals, total_kw: float) -> Reals:
    """The nearest point with `way x = total_kw`, or with the largest such sum below it."""

    def solve(within: Polytope) -> Reals | None:
        most_kw = largest_total_kw(within, way)
        for shortfall_kw in _SHORTFALLS_KW:
            reached_kw = min(total_kw, max(most_kw - shortfall_kw, 0.0))
            point = nearest(within, target, (way, reached_kw))
            if point is not None and polytope.holds(point):
                return point
        return None

    return _rounded_inside(polytope, solve)


def rounded(point: Reals, low: Reals, high: Reals) -> Reals:
    """It is the running sum that is rounded, every p before any q, which keeps the total."""
    sums = np.cumsum(np.r_[point[::2], point[1::2]])
    steps = side_by_side(*np.split(np.diff(np.round(sums * _STEPS_PER_KW), prepend=0), 2))
    least, most = (np.trunc(np.round(side * _STEPS_PER_KW, 6)) for side in (low, high))
    return np.asarray(np.clip(steps, least, most) / _STEPS_PER_KW)


def with_room_to_round(polytope: Polytope) -> Polytope:
    """Rounding towards idle can leave a set, so the rows are first moved in by what it may add."""
    margin = np.abs(polytope.normals).sum(axis=1) / _STEPS_PER_KW
    return replace(polytope, bounds=np.maximum(polytope.bounds - margin, 0.0))


def _rounded_inside(polytope: Polytope, solve: Callable[[Polytope], Reals | None]) -> Reals:
    point = solve(with_room_to_round(polytope))
    if point is not None:
        short = rounded(point, -polytope.sides[1], polytope.sides[0])
        if polytope.holds(short, slack_kw=0):
            return short
        if polytope.holds(point):  # a row through idle has no room to be moved in
            return point
    raise RuntimeError("no point of a cohort's set could be found and confirmed")
