"""Simpler ways to set limits, for a case in which everybody is independent."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.customers import GRID_PER_KW, SIGNS
from solver_core.envelopes.polygons import cut_polygons
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.limits.interval import Interval
from solver_core.limits.rows import landmark_rows
from solver_core.studies.audit import audit, reach, within_limits
from solver_core.studies.boxes import box_sets

MAX_AUDITS = 12


def equal_secure(interval: Interval, rng: np.random.Generator) -> Sets:
    """The largest limit, the same for everyone, that is secure whatever each does inside it.

    It is one figure for both directions, after which a direction that still has room is raised.
    Limits are fitted to a few bad points, and each audit adds those that still break them.
    """
    directions = _everyone(interval)

    def largest(sides: list[int], start_kw: Reals) -> Reals:
        return _raise_limit(interval, directions, sides, start_kw)

    for _ in range(MAX_AUDITS):
        sets = _equal(interval, largest([1], largest([0], largest([0, 1], np.zeros(2)))))
        found = audit(interval, sets, rng)
        if found.secure:
            return sets
        directions = np.vstack([directions, found.culprits])
    raise DesignError(f"no secure equal limit was found in {MAX_AUDITS} audits")


def equal_all_at_once(interval: Interval) -> Sets:
    """The export limit that holds with everyone exporting it, and likewise the import limit."""
    both_ways = _everyone(interval)
    limits_kw = [_raise_limit(interval, both_ways[[side]], [side], np.zeros(2)) for side in (0, 1)]
    return _equal(interval, np.sum(limits_kw, axis=0))


def split_rows(interval: Interval) -> Sets:
    """Polygons from sharing each linear row's room by what each customer could put on it."""
    customers, rows = interval.customers, landmark_rows(interval)
    claims = customers.reach_each(rows.slopes)
    shares = claims * (rows.room / np.maximum(claims.sum(axis=1), 1e-100))[:, None]
    setpoint_kvar = np.zeros(len(customers.ids))
    sides = np.vstack([customers.max_kw, customers.max_kvar])
    polygons, limit_kw = cut_polygons(customers, rows.slopes.T, shares.T, setpoint_kvar, sides)
    return Sets(polygons, {}, limit_kw, setpoint_kvar)


def _everyone(interval: Interval) -> Complexes:
    return np.outer(SIGNS, np.ones(len(interval.customers.ids))).astype(complex)


def _equal(interval: Interval, limits_kw: Reals) -> Sets:
    return box_sets(np.minimum(interval.customers.max_kw, limits_kw[:, None]))


def _raise_limit(
    interval: Interval, directions: Complexes, sides: list[int], start_kw: Reals
) -> Reals:
    """(2,) `start_kw`, with these sides as high as the points in these directions allow."""

    def limits_kw(watts: int) -> Reals:
        return np.where(np.isin([0, 1], sides), watts / GRID_PER_KW, start_kw)

    def holds(watts: int) -> bool:
        sets = _equal(interval, limits_kw(watts))
        return within_limits(interval, reach(interval, sets, directions))

    least, most = start_kw[sides].max(), interval.customers.max_kw[sides].max()
    return limits_kw(_last_true(holds, round(least * GRID_PER_KW), round(most * GRID_PER_KW)))


def _last_true(holds: Callable[[int], bool], least: int, most: int) -> int:
    return least + bisect_left(range(least + 1, most + 1), True, key=lambda n: not holds(n))
