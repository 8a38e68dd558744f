"""Simpler ways to set limits, for a case in which everybody is independent."""

from bisect import bisect_left

import numpy as np

from solver_core.arrays import Complexes, Reals
from solver_core.envelopes.polygons import cut_polygons
from solver_core.envelopes.sets import Sets
from solver_core.errors import DesignError
from solver_core.limits.operating_point import OperatingPoint
from solver_core.limits.constraints import landmark_rows
from solver_core.rounding import GRID_PER_KW, floor_to_watts
from solver_core.studies.audit import audit, reach, within_limits
from solver_core.studies.boxes import both_ways, box_sets

MAX_AUDITS = 12


def equal_secure(interval: OperatingPoint, rng: np.random.Generator) -> Sets:
    """The largest limits, the same for everyone, that are secure whatever each does inside them.

    Export and import draw on the same room, so two proportions are tried: alike, and as in
    `equal_all_at_once`. A direction that still has room is then raised. The limits are fitted to a
    few bad points, and each audit adds the points that still break them.
    """
    directions = both_ways(len(interval.customers.ids))
    proportions = np.ones(2), _all_at_once_kw(interval)
    for _ in range(MAX_AUDITS):
        candidates = []
        for proportion in proportions:
            limits_kw = np.zeros(2)
            for way in (proportion, *np.eye(2)):
                limits_kw = _raised(interval, directions, limits_kw, way)
            candidates.append(_equal(interval, limits_kw))
        sets = max(candidates, key=lambda candidate: candidate.limit_kw.sum())
        found = audit(interval, sets, rng)
        if found.secure:
            return sets
        directions = np.vstack([directions, found.culprits])
    raise DesignError(f"no secure equal limit was found in {MAX_AUDITS} audits")


def equal_all_at_once(interval: OperatingPoint) -> Sets:
    """The export limit that holds with everyone exporting it, and likewise the import limit."""
    return _equal(interval, _all_at_once_kw(interval))


def split_rows(interval: OperatingPoint) -> Sets:
    """Polygons from sharing each linear row's room by what each customer could put on it."""
    customers, rows = interval.customers, landmark_rows(interval)
    claims = customers.reach_each(rows.sensitivities)
    shares = claims * (rows.usable_headroom / np.maximum(claims.sum(axis=1), 1e-100))[:, None]
    setpoint_kvar = np.zeros(len(customers.ids))
    sides = np.vstack([customers.max_kw, customers.max_kvar])
    polygons, limit_kw = cut_polygons(
        customers, rows.sensitivities.T, shares.T, setpoint_kvar, sides
    )
    return Sets(polygons, {}, limit_kw, setpoint_kvar)


def _equal(interval: OperatingPoint, limits_kw: Reals) -> Sets:
    return box_sets(np.minimum(interval.customers.max_kw, limits_kw[:, None]))


def _all_at_once_kw(interval: OperatingPoint) -> Reals:
    each = zip(both_ways(len(interval.customers.ids)), np.eye(2), strict=True)
    limits_kw = [_raised(interval, everyone[None], np.zeros(2), way) for everyone, way in each]
    return np.diag(limits_kw)


def _raised(interval: OperatingPoint, directions: Complexes, start_kw: Reals, way: Reals) -> Reals:
    """(2,) the limits, moved along `way` for as long as the points in these directions hold."""
    most_kw, way = interval.customers.max_kw.max(axis=1), way / (way.max() or 1)

    def limits_kw(watts: int) -> Reals:
        return floor_to_watts(np.minimum(start_kw + way * watts / GRID_PER_KW, most_kw))

    def breaks(watts: int) -> bool:
        sets = _equal(interval, limits_kw(watts))
        return not within_limits(interval, reach(interval, sets, directions))

    steps = range(1, round(most_kw.max() * GRID_PER_KW) + 1)
    return limits_kw(bisect_left(steps, True, key=breaks))
