"""Extra rows for limits with too little room to spare a margin.

A cut keeps all the room that idle has, and tilts the limit's slope toward a broken point. At an
`overshoot` of one it would leave that point exactly on its limit. More also covers the point's
neighbours, so that a few rounds are enough.
"""

import numpy as np

from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.likeness import leaders
from solver_core.limits.rows import Rows, without_noise
from solver_core.security.probes import TOLERANCE_PU, Probes, aim, linear_slopes, slopes_at

CUTS_PER_ROUND = 80
ALIKE_TILT = 0.9
SLOPE_WEIGHT = 20.0


def cut_off(interval: Interval, broken: Probes, overshoot: float, least_key: int) -> Rows:
    """Where the power flow fails at a point, the cut halves the way to it."""
    broken = _along_own_current(interval, broken)
    solved = np.isfinite(broken.value)
    half_way_kva = interval.customers.fixed_kva + broken.error_kva + broken.flexible_kva / 2
    half_way = interval.flow.solve(half_way_kva, tolerance_pu=TOLERANCE_PU)
    linear = linear_slopes(interval, broken)
    tilt = np.where(solved[:, None], slopes_at(interval, broken, half_way, 6) - linear, 0)
    slopes = np.where(solved[:, None], linear + overshoot * tilt, broken.direction)
    reach = along(slopes, broken.flexible_kva)

    sliver = interval.sliver(broken.signal)
    limit = interval.limit(broken.signal, broken.sense, broken.turn != 0)
    headroom = np.where(solved, limit - broken.at_idle, reach / 2)
    room = np.maximum(headroom, sliver)
    # Whatever the slope says, the cut must leave the point out by as much as it is over.
    margin = np.clip(room - reach + np.where(solved, broken.excess, 0) + sliver / 2, 0, 0.9 * room)

    # Two cuts are alike only if both their limits and their tilts are.
    parts = [part.view(np.float64) for part in (slopes, tilt)]
    units = [part / np.maximum(np.linalg.norm(part, axis=1), 1e-300)[:, None] for part in parts]
    likeness = np.hstack([SLOPE_WEIGHT * units[0], units[1]])
    alike = 1 - (1 - ALIKE_TILT) / (1 + SLOPE_WEIGHT**2)
    chosen = leaders(likeness, np.minimum(broken.excess / sliver, 1e9), alike, CUTS_PER_ROUND)
    keys = least_key - 1 - np.arange(len(broken))
    target = broken.signal, broken.sense, broken.turn
    return Rows(keys, *target, without_noise(slopes), headroom, sliver, margin)[chosen]


def _along_own_current(interval: Interval, broken: Probes) -> Probes:
    """Aim at the circle's tangent there, or a reversed current would count as curvature."""
    by_size = interval.is_current[broken.signal] & (broken.turn == 0)
    points = broken[by_size]
    angle = np.angle(interval.flow.own_signal(points.states, points.signal))
    turn = np.cos(np.pi / interval.policy.line_facets) * np.exp(-1j * angle)
    return broken[~by_size] + aim(interval, points, points.signal, points.sense, turn)
