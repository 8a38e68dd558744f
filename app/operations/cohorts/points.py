"""Choosing a point of a cohort's set. Each is checked against the set after it is rounded."""

from collections.abc import Callable

import numpy as np

from app.operations.cohorts.polytopes import Polytope, Vector

_STEPS_PER_KW = 1e6  # points are answered in whole milliwatts
# The edge of a set has no room for a plane through it, so totals stop short by one of these.
_SHORTFALLS_KW = (0.0, 1e-6, 1e-5, 1e-4)


def nearest_point(polytope: Polytope, target: Vector) -> Vector:
    return _rounded_inside(polytope, lambda within: within.nearest(target))


def largest_total_kw(polytope: Polytope, way: Vector) -> float:
    return float(way @ polytope.furthest_point_finder()(way))


def nearest_with_total(polytope: Polytope, target: Vector, way: Vector, total_kw: float) -> Vector:
    """The nearest point with `way x = total_kw`, or with the largest such sum below it."""

    def solve(within: Polytope) -> Vector | None:
        most_kw = largest_total_kw(within, way)
        for shortfall_kw in _SHORTFALLS_KW:
            reached_kw = min(total_kw, max(most_kw - shortfall_kw, 0.0))
            point = within.nearest(target, (way, reached_kw))
            if point is not None and polytope.holds(point):
                return point
        return None

    return _rounded_inside(polytope, solve)


def rounded(point: Vector, low: Vector, high: Vector) -> Vector:
    """It is the running sum that is rounded, which keeps the total."""
    steps = np.diff(np.round(np.cumsum(point) * _STEPS_PER_KW), prepend=0)
    least, most = (np.trunc(np.round(side * _STEPS_PER_KW, 6)) for side in (low, high))
    return np.asarray(np.clip(steps, least, most) / _STEPS_PER_KW)


def _rounded_inside(polytope: Polytope, solve: Callable[[Polytope], Vector | None]) -> Vector:
    """Rounding towards idle can leave a set, so the rows are first moved in by what it may add."""
    margin = np.where(polytope.on_one_axis, 0, np.abs(polytope.normals).sum(axis=1) / _STEPS_PER_KW)
    point = solve(Polytope(polytope.normals, np.maximum(polytope.bounds - margin, 0.0)))
    if point is not None:
        if polytope.holds(short := rounded(point, *polytope.sides()), slack_kw=0):
            return short
        if polytope.holds(point):  # a row through idle has no room to be moved in
            return point
    raise RuntimeError("no point of a cohort's set could be found and confirmed")
