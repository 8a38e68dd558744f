"""Simpler ways to set limits, for a case in which everybody is independent."""

from bisect import bisect_left

import numpy as np

from solver_core.arrays import Reals
from solver_core.customers import SIGNS
from solver_core.envelopes.polygons import cut_polygons
from solver_core.envelopes.sets import Sets, both_ways, box_sets
from solver_core.errors import DesignError
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.stress import Allowed, allowed_magnitudes
from solver_core.rounding import GRID_PER_KW, floor_to_watts
from solver_core.studies.ascent import Aims, audit, read_all, visit

MAX_AUDITS = 12  # Speed. Each adds dozens of the worst points, so a few are enough


def equal_secure(point: OperatingPoint, rng: np.random.Generator) -> Sets:
    """The largest limits, the same for everyone, in which the audit finds no violation.

    Export and import draw on the same headroom, so two proportions are tried: alike, and as in
    `equal_all_at_once`. A direction that still has headroom is then raised. The limits are fitted
    to a few bad points, and each audit adds the points that still break them.
    """
    allowed, aims = allowed_magnitudes(point), _everyone_together(point)
    proportions = np.ones(2), _all_at_once_kw(point, allowed)
    for _ in range(MAX_AUDITS):
        candidates = []
        for proportion in proportions:
            limits_kw = np.zeros(2)
            for way in (proportion, *np.eye(2)):
                limits_kw = _raised(point, allowed, aims, limits_kw, way)
            candidates.append(_equal(point, limits_kw))
        sets = max(candidates, key=lambda candidate: candidate.limit_kw.sum())
        found = audit(point, sets, rng)
        if found.secure:
            return sets
        aims += found.culprits
    raise DesignError(f"no secure equal limit was found in {MAX_AUDITS} audits")


def equal_all_at_once(point: OperatingPoint) -> Sets:
    """The export limit that holds with everyone exporting it, and likewise the import limit."""
    return _equal(point, _all_at_once_kw(point, allowed_magnitudes(point)))


def split_constraints(point: OperatingPoint) -> Sets:
    """Polygons from sharing each linear constraint's headroom by what each could put on it."""
    customers, constraints = point.customers, linear_constraints(point)
    claims = customers.supports(constraints.sensitivities)
    per_claim = constraints.usable_headroom / np.maximum(claims.sum(axis=1), 1e-100)
    everyone, setpoint_kvar = np.arange(len(customers.ids)), np.zeros(len(customers.ids))
    polygons, limit_kw = cut_polygons(
        customers, everyone, constraints.sensitivities, claims * per_claim[:, None], setpoint_kvar
    )
    return Sets(polygons, {}, limit_kw, setpoint_kvar)


def _equal(point: OperatingPoint, limits_kw: Reals) -> Sets:
    return box_sets(np.minimum(point.customers.max_kw, limits_kw[:, None]))


def _everyone_together(point: OperatingPoint) -> Aims:
    """All export, with the disturbances that raise a voltage. Then all import, with the reverse."""
    voltage = np.repeat(point.monitored.of_port[0], 2)
    turn = SIGNS * np.exp(-1j * np.angle(point.base_values[voltage]))
    return Aims(voltage, SIGNS, turn, both_ways(len(point.customers.ids)))


def _all_at_once_kw(point: OperatingPoint, allowed: Allowed) -> Reals:
    aims, ways = _everyone_together(point), enumerate(np.eye(2))
    return np.diag([_raised(point, allowed, aims[k : k + 1], np.zeros(2), way) for k, way in ways])


def _raised(
    point: OperatingPoint, allowed: Allowed, aims: Aims, start_kw: Reals, way: Reals
) -> Reals:
    """(2,) the limits, moved along `way` for as long as these aims' points hold."""
    most_kw, way = point.customers.max_kw.max(axis=1), way / (way.max() or 1)

    def limits_kw(watts: int) -> Reals:
        return floor_to_watts(np.minimum(start_kw + way * watts / GRID_PER_KW, most_kw))

    def breaks(watts: int) -> bool:
        _, states = visit(point, _equal(point, limits_kw(watts)), aims)
        return not states.converged.all() or bool(read_all(point, allowed, states)[2].max() > 0)

    steps = range(1, round(most_kw.max() * GRID_PER_KW) + 1)
    return limits_kw(bisect_left(steps, True, key=breaks))
