"""Customers' P-Q polygons. Corners are complex kVA, counter-clockwise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals, Table
from solver_core.customers import CIRCLE_NORMALS, Customers
from solver_core.envelopes.clipping import MAX_CORNERS, clip_boxes
from solver_core.kernels import kernel
from solver_core.limits.constraints import use_per_limit_kw
from solver_core.rounding import floor_to_watts

DIRECTIONS_PER_BATCH = 256  # Speed. A batch's work arrays stay in the first-level cache


@dataclass(frozen=True)
class Polygons(Table):
    """One for each customer."""

    corners: Complexes  # (customers, most corners) of which the first `counts` are used
    counts: Indices

    @classmethod
    def of(cls, outlines: Sequence[Sequence[complex] | Complexes]) -> Self:
        counts = np.array([len(outline) for outline in outlines])
        corners = np.zeros((len(outlines), counts.max()), dtype=complex)
        for i, outline in enumerate(outlines):
            corners[i, : len(outline)] = outline
        return cls(corners, counts)

    def outline(self, customer: int) -> Complexes:
        return self.corners[customer, : self.counts[customer]]

    def support_points(self, directions: Complexes) -> Complexes:
        """(directions, customers) each polygon's best corner along its own part of each row."""
        return self.middle_of_best(directions, np.ones(len(self), dtype=complex))

    def middle_of_best(self, directions: Complexes, turns: Complexes) -> Complexes:
        """The middle of the best corners with each direction turned by (customers,) either way."""
        best: Complexes = _best(self.corners, self.counts, np.ascontiguousarray(directions), turns)
        return best

    def supports(self, directions: Complexes) -> Reals:
        """(directions, customers) how far the best corners go."""
        supports: Reals = _supports(self.corners, self.counts, np.ascontiguousarray(directions))
        return supports


def cut_polygons(
    customers: Customers, who: Indices, normals: Complexes, bounds: Reals, setpoint_kvar: Reals
) -> tuple[Polygons, Reals]:
    """Cut these customers' capabilities with their parts of (half-planes, customers) arrays.

    The corners are whole watts, and everyone else gets the single corner zero. Also returns the
    (2, customers) limits in kW at the setpoints.
    """
    count, reserved_kw = (
        len(customers.ids),
        _with_reserve(customers, normals, bounds, setpoint_kvar),
    )
    normals, bounds = normals.T[who], bounds.T[who]
    if np.isfinite(customers.rating_kva[who]).any():
        normals = np.hstack([np.tile(CIRCLE_NORMALS, (len(who), 1)), normals])
        circle = np.repeat(customers.circle_bound_kva[who, None], len(CIRCLE_NORMALS), axis=1)
        bounds = np.hstack([circle, bounds])
    own = Polygons(np.zeros((len(who), MAX_CORNERS), complex), np.ones(len(who), np.int64))
    own_kw, boxes = np.zeros((len(who), 2)), np.vstack([customers.max_kw, customers.max_kvar]).T
    normals, bounds = np.ascontiguousarray(normals), np.ascontiguousarray(bounds)
    clip_boxes(
        normals, bounds, boxes[who].copy(), setpoint_kvar[who], own.corners, own.counts, own_kw
    )

    polygons = Polygons(np.zeros((count, MAX_CORNERS), complex), np.ones(count, np.int64))
    limit_kw = np.zeros((2, count))
    polygons.put(who, own)
    limit_kw[:, who] = own_kw.T
    return polygons, np.minimum(limit_kw, reserved_kw)


def _with_reserve(
    customers: Customers, normals: Complexes, bounds: Reals, setpoint_kvar: Reals
) -> Reals:
    """(2, customers) the largest limits that hold with the reserved reactive power beside them."""
    if not customers.kvar_per_kw.any():
        return customers.max_kw
    per_limit_kw = use_per_limit_kw(normals, customers.kvar_per_kw)
    left = np.maximum(bounds - normals.imag * setpoint_kvar, 0)[:, None]
    fits_kw = np.divide(
        left, per_limit_kw, out=np.full(per_limit_kw.shape, np.inf), where=per_limit_kw > 0
    )
    return floor_to_watts(np.minimum(fits_kw.min(axis=0, initial=np.inf), customers.reservable_kw))


@kernel("c16[:, ::1](c16[:, ::1], i8[::1], c16[:, ::1], c16[::1])")
def _best(
    corners: Complexes, counts: Indices, directions: Complexes, turns: Complexes
) -> Complexes:
    best, size = np.empty_like(directions), DIRECTIONS_PER_BATCH
    along, most, chosen = np.empty((2, size)), np.empty(size), np.empty((2, size), dtype=np.int64)
    for first in range(0, len(directions), size):
        count = min(size, len(directions) - first)
        for customer in range(len(counts)):
            for k in range(count):
                direction = directions[first + k, customer]
                along[0, k], along[1, k] = direction.real, direction.imag
            ways = 1 if turns[customer].imag == 0 else 2
            for way in range(ways):
                turn = turns[customer].conjugate() if way else turns[customer]
                for k in range(count):
                    most[k], chosen[way, k] = -np.inf, 0
                for i in range(counts[customer]):
                    corner = corners[customer, i] * turn
                    for k in range(count):
                        support = along[0, k] * corner.real + along[1, k] * corner.imag
                        chosen[way, k] = i if support > most[k] else chosen[way, k]
                        most[k] = support if support > most[k] else most[k]
            for k in range(count):
                one, other = np.uint64(chosen[0, k]), np.uint64(chosen[ways - 1, k])
                best[first + k, customer] = (
                    corners[customer, one] + corners[customer, other]
                ) * 0.5
    return best


@kernel("f8[:, ::1](c16[:, ::1], i8[::1], c16[:, ::1])")
def _supports(corners: Complexes, counts: Indices, directions: Complexes) -> Reals:
    """All the polygons go side by side, each padded with its first corner."""
    supports, most = np.full(directions.shape, -np.inf), counts.max() if len(counts) else 0
    p, q, along = (
        np.empty((most, len(counts))),
        np.empty((most, len(counts))),
        np.empty((2, len(counts))),
    )
    for customer in range(len(counts)):
        for i in range(most):
            corner = corners[customer, i if i < counts[customer] else 0]
            p[i, customer], q[i, customer] = corner.real, corner.imag
    for row in range(len(directions)):
        for k in range(len(counts)):
            along[0, k], along[1, k] = directions[row, k].real, directions[row, k].imag
        for i in range(most):
            for k in range(len(counts)):
                support = along[0, k] * p[i, k] + along[1, k] * q[i, k]
                supports[row, k] = support if support > supports[row, k] else supports[row, k]
    return supports
