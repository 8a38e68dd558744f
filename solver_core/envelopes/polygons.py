"""Customers' P-Q polygons. Corners are complex, counter-clockwise, and on a grid of whole watts."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import CIRCLE_NORMALS, Customers
from solver_core.envelopes.clipping import MAX_CORNERS, clip_boxes
from solver_core.kernels import kernel


@dataclass(frozen=True)
class Polygons:
    """One for each customer. A cohort's member has the single corner zero."""

    corners: Complexes  # (customers, MAX_CORNERS) of which the first `counts` are used
    counts: Indices

    def furthest(self, slopes: Complexes) -> Complexes:
        """(rows, customers) each polygon's best corner along each row."""
        best: Complexes = _furthest(self.corners, self.counts, np.ascontiguousarray(slopes))
        return best

    def outline(self, customer: int) -> Complexes:
        return self.corners[customer, : self.counts[customer]]


def cut_polygons(
    customers: Customers, slopes: Complexes, shares: Reals, setpoint_kvar: Reals, sides: Reals
) -> tuple[Polygons, Reals]:
    """Cut each independent customer's capability with its (independents, rows) shares.

    `sides` is the capability box, (4, customers). Also returns the (2, customers) limits in kW.
    """
    count, who = len(customers.ids), customers.independent
    if np.isfinite(customers.rating_kva[who]).any():
        slopes = np.hstack([np.tile(CIRCLE_NORMALS, (len(who), 1)), slopes])
        circle = np.repeat(customers.circle_bound_kva[who, None], len(CIRCLE_NORMALS), axis=1)
        shares = np.hstack([circle, shares])
    own = Polygons(np.zeros((len(who), MAX_CORNERS), complex), np.ones(len(who), np.int64))
    own_kw = np.zeros((len(who), 2))
    slopes, shares = np.ascontiguousarray(slopes), np.ascontiguousarray(shares)
    boxes = np.ascontiguousarray(sides.T[who])
    clip_boxes(slopes, shares, boxes, setpoint_kvar[who], own.corners, own.counts, own_kw)

    corners, counts = np.zeros((count, MAX_CORNERS), dtype=complex), np.ones(count, dtype=np.int64)
    limit_kw = np.zeros((2, count))
    corners[who], counts[who], limit_kw[:, who] = own.corners, own.counts, own_kw.T
    return Polygons(corners, counts), limit_kw


@kernel("c16[:, ::1](c16[:, ::1], i8[::1], c16[:, ::1])")
def _furthest(corners: Complexes, counts: Indices, slopes: Complexes) -> Complexes:
    best = np.empty_like(slopes)
    for row in range(len(slopes)):
        for customer in range(len(counts)):
            slope, most, chosen = slopes[row, customer], -np.inf, 0
            for i in range(counts[customer]):
                corner = corners[customer, i]
                reach = slope.real * corner.real + slope.imag * corner.imag
                chosen, most = (i, reach) if reach > most else (chosen, most)
            best[row, customer] = corners[customer, chosen]
    return best
