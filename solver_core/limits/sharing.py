"""Fitting customers' wishes into the constraints' headroom."""

import numpy as np

from solver_core.arrays import Reals
from solver_core.kernels import kernel


def box_use(per_limit_kw: Reals, box_kw: Reals) -> Reals:
    """(constraints,) what (2, customers) export and import limits put on each, all together."""
    use: Reals = per_limit_kw.reshape(len(per_limit_kw), box_kw.size) @ box_kw.ravel()
    return use


def fit_boxes(per_limit_kw: Reals, headroom: Reals, wanted_kw: Reals) -> Reals:
    """Shrink (2, customers) limits until they fit every constraint together.

    A constraint that they break is levelled from the top: the limits that put most on it give
    way, and those that put little on it keep all they wanted.
    """
    arrays = per_limit_kw.reshape(len(headroom), wanted_kw.size), headroom, wanted_kw.ravel()
    fitted_kw: Reals = _fit(*(np.ascontiguousarray(array, dtype=float) for array in arrays))
    return fitted_kw.reshape(wanted_kw.shape)


@kernel("f8(f8[::1], f8)")
def water_level(wishes: Reals, headroom: float) -> float:
    """The level at which `min(wishes, level)` sums to `headroom`; infinite if all wishes fit."""
    if wishes.sum() <= headroom:
        return np.inf
    level, last_above = 0.0, -1
    while True:
        below, above = 0.0, 0
        for wish in wishes:
            below += wish if wish <= level else 0.0
            above += wish > level
        if above == 0 or 0 <= last_above <= above:
            return level
        level, last_above = max(headroom - below, 0.0) / above, above


@kernel("f8[::1](f8[:, ::1], f8[::1], f8[::1])")
def _fit(per_kw: Reals, headroom: Reals, wanted_kw: Reals) -> Reals:
    fitted_kw, uses = wanted_kw.copy(), np.empty(len(wanted_kw))
    for constraint in range(len(headroom)):
        for i in range(len(uses)):
            uses[i] = per_kw[constraint, i] * wanted_kw[i]
        level = water_level(uses, headroom[constraint])
        if level < np.inf:
            for i in range(len(uses)):
                if uses[i] > level:
                    fitted_kw[i] = min(fitted_kw[i], level / per_kw[constraint, i])
    return fitted_kw
