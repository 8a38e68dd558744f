"""Fitting customers' wishes into the rows' room."""

import numpy as np

from solver_core.arrays import Reals
from solver_core.kernels import kernel


def fit_boxes(per_kw: Reals, room: Reals, wanted_kw: Reals) -> Reals:
    """Shrink (2, customers) boxes until they fit every row together.

    A row that they break is levelled from the top: those that put most on it give way, in the
    direction that loads it, and those that put little on it keep all they wanted.
    """
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (per_kw, room, wanted_kw))
    fitted_kw: Reals = _fit_boxes(*arrays)
    return fitted_kw


@kernel("f8(f8[::1], f8)")
def water_level(wishes: Reals, room: float) -> float:
    """The level at which `min(wishes, level)` sums to `room`; infinite if the wishes all fit."""
    if wishes.sum() <= room:
        return np.inf
    level, last_above = 0.0, -1
    while True:
        below, above = 0.0, 0
        for wish in wishes:
            below += wish if wish <= level else 0.0
            above += wish > level
        if above == 0 or 0 <= last_above <= above:
            return level
        level, last_above = max(room - below, 0.0) / above, above


@kernel("f8[:, ::1](f8[:, ::1], f8[::1], f8[:, ::1])")
def _fit_boxes(per_kw: Reals, room: Reals, wanted_kw: Reals) -> Reals:
    fitted_kw = wanted_kw.copy()
    loads = np.empty(per_kw.shape[1])
    for row in range(len(room)):
        slopes = per_kw[row]
        for i in range(len(loads)):
            loads[i] = max(slopes[i] * wanted_kw[0, i], -slopes[i] * wanted_kw[1, i])
        level = water_level(loads, room[row])
        if level < np.inf:
            for i in range(len(loads)):
                if loads[i] > level:
                    side = 0 if slopes[i] > 0 else 1
                    fitted_kw[side, i] = min(fitted_kw[side, i], level / abs(slopes[i]))
    return fitted_kw
