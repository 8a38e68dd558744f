"""The *support* of a box along a direction: the most that the direction's product with it can be.

A box is `-sides[1] <= x <= sides[0]`.
"""

import numpy as np

from solver_core.arrays import Reals
from solver_core.kernels import kernel


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1])")
def pair_supports(directions: Reals, sides: Reals) -> Reals:
    """(directions, n) of the rectangle of each two coordinates, from (directions, 2 n)."""
    supports = np.empty((len(directions), directions.shape[1] // 2))
    for row in range(len(directions)):
        for i in range(supports.shape[1]):
            p, q = directions[row, 2 * i], directions[row, 2 * i + 1]
            along_p = p * (sides[0, 2 * i] if p > 0 else -sides[1, 2 * i])
            supports[row, i] = along_p + q * (
                sides[0, 2 * i + 1] if q > 0 else -sides[1, 2 * i + 1]
            )
    return supports


def box_support(directions: Reals, sides: Reals) -> Reals:
    """(directions,) of the whole box."""
    total: Reals = _support(*(np.ascontiguousarray(each, float) for each in (directions, sides)))
    return total


@kernel("f8[::1](f8[:, ::1], f8[:, ::1])")
def _support(directions: Reals, sides: Reals) -> Reals:
    totals = np.empty(len(directions))
    for row in range(len(directions)):
        total = 0.0
        for i in range(directions.shape[1]):
            total += directions[row, i] * (sides[0, i] if directions[row, i] > 0 else -sides[1, i])
        totals[row] = total
    return totals
