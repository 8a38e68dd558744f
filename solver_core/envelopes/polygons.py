"""Customers' P-Q polygons. Corners are complex, counter-clockwise, and on a grid of whole watts."""

from dataclasses import dataclass

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.customers import GRID_PER_KW, Customers
from solver_core.kernels import kernel

MAX_CORNERS = 24
_ON_EDGE_KW = 1e-9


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
    corners, counts = np.zeros((count, MAX_CORNERS), dtype=complex), np.ones(count, dtype=np.int64)
    limit_kw = np.zeros((2, count))
    owner, normals, bounds = customers.circle_facets
    _cut_all(
        who,
        np.ascontiguousarray(slopes),
        np.ascontiguousarray(shares),
        np.searchsorted(owner, np.arange(count + 1)),
        normals,
        bounds,
        np.ascontiguousarray(sides.T),
        setpoint_kvar,
        corners,
        counts,
        limit_kw,
    )
    return Polygons(corners, counts), limit_kw


@kernel()
def _from_grid(watts: int) -> float:
    return watts / GRID_PER_KW


@kernel()
def _along(normal: complex, point: complex) -> float:
    return normal.real * point.real + normal.imag * point.imag


@kernel()
def _turn(before: complex, corner: complex, after: complex) -> float:
    """Twice the triangle's area: positive for a left turn."""
    return ((corner - before).conjugate() * (after - corner)).imag


@kernel()
def _clip(ring: Complexes, count: int, normal: complex, bound: float, clipped: Complexes) -> int:
    kept = 0
    for i in range(count):
        here, after = ring[i], ring[i + 1 if i + 1 < count else 0]
        out_here, out_after = _along(normal, here) - bound, _along(normal, after) - bound
        if out_here <= _ON_EDGE_KW:
            clipped[kept] = here
            kept += 1
        if (out_here <= _ON_EDGE_KW) != (out_after <= _ON_EDGE_KW):
            part = min(max(out_here / (out_here - out_after), 0.0), 1.0)
            clipped[kept] = here + (after - here) * part
            kept += 1
    return kept


@kernel()
def _snap(corner: complex, inner: complex, normals: Complexes, bounds: Reals) -> complex:
    """The nearest grid point inside, looking further in where the corner is too sharp for one."""
    depth = 0.0
    while depth == 0 or depth < abs(inner - corner):
        aim = (corner + (inner - corner) * (depth / max(abs(inner - corner), 1e-12))) * GRID_PER_KW
        best, nearest = inner, np.inf
        for p in range(int(np.floor(aim.real)), int(np.floor(aim.real)) + 2):
            for q in range(int(np.floor(aim.imag)), int(np.floor(aim.imag)) + 2):
                point = complex(_from_grid(p), _from_grid(q))
                for i in range(len(bounds)):
                    if _along(normals[i], point) > bounds[i] + _ON_EDGE_KW:
                        break
                else:
                    if _along(point - corner, point - corner) < nearest:
                        best, nearest = point, _along(point - corner, point - corner)
        if nearest < np.inf:
            return best
        depth = max(2 * depth, 1 / GRID_PER_KW)
    return inner


@kernel()
def _hull(points: Complexes, hull: Complexes) -> int:
    """Andrew's monotone chain."""
    points = points[np.argsort(points.real + points.imag * 1e-9)]
    count = 0
    for chain in (points, points[::-1].copy()):
        first = count
        for point in chain:
            while count > first + 1 and _turn(hull[count - 2], hull[count - 1], point) <= 1e-12:
                count -= 1
            if count == first or point != hull[count - 1]:
                hull[count] = point
                count += 1
        count -= 1
    return max(count, 1)


@kernel()
def _thin(ring: Complexes, count: int, setpoint: float) -> int:
    """Drop the corners that add least, but none that the kW limits rest on."""
    while count > MAX_CORNERS:
        least, drop = np.inf, 0
        for i in range(count):
            before, after = ring[(i + count - 1) % count], ring[(i + 1) % count]
            heights = (before.imag - setpoint, ring[i].imag - setpoint, after.imag - setpoint)
            clear = (
                heights[0] * heights[1] >= 0 and heights[1] * heights[2] >= 0 and heights[1] != 0
            )
            if clear and _turn(before, ring[i], after) < least:
                least, drop = _turn(before, ring[i], after), i
        count -= 1
        ring[drop:count] = ring[drop + 1 : count + 1].copy()
    return count


@kernel(
    "void(i8[::1], c16[:, ::1], f8[:, ::1], i8[::1], c16[::1], f8[::1], f8[:, ::1], f8[::1],"
    " c16[:, ::1], i8[::1], f8[:, ::1])"
)
def _cut_all(
    who: Indices,
    slopes: Complexes,
    shares: Reals,
    starts: Indices,
    facets: Complexes,
    facet_bounds: Reals,
    sides: Reals,
    setpoints: Reals,
    corners: Complexes,
    counts: Indices,
    limit_kw: Reals,
) -> None:
    most = slopes.shape[1] + 32
    ring, spare = np.empty(2 * most, np.complex128), np.empty(2 * most, np.complex128)
    normals, bounds = np.empty(most, np.complex128), np.empty(most)
    for column, customer in enumerate(who):
        right, left, top, bottom = sides[customer]
        normals[0], normals[1], normals[2], normals[3], bounds[:4] = 1, -1, 1j, -1j, sides[customer]
        ring[0], ring[1] = complex(right, -bottom), complex(right, top)
        ring[2], ring[3] = complex(-left, top), complex(-left, -bottom)
        count, cuts = 4, 4
        own_facets = starts[customer + 1] - starts[customer]
        for row in range(-own_facets, slopes.shape[1]):
            if row < 0:
                facet = starts[customer + 1] + row
                normal, bound = facets[facet], facet_bounds[facet]
            else:
                normal, bound = slopes[column, row], shares[column, row]
            p, q = normal.real, normal.imag
            if max(p * right, -p * left) + max(q * top, -q * bottom) <= bound:
                continue
            reach = -np.inf
            for i in range(count):
                reach = max(reach, _along(normal, ring[i]))
            if reach > bound and normal != 0:
                normals[cuts], bounds[cuts] = normal / abs(normal), bound / abs(normal)
                count = _clip(ring, count, normals[cuts], bounds[cuts], spare)
                ring, spare, cuts = spare, ring, cuts + 1
                right = left = top = bottom = -np.inf
                for corner in ring[:count]:
                    right, left = max(right, corner.real), max(left, -corner.real)
                    top, bottom = max(top, corner.imag), max(bottom, -corner.imag)

        setpoint = setpoints[customer]
        for side in range(2):
            limit = np.inf
            for i in range(cuts):
                slope = normals[i].real * (1 - 2 * side)
                if slope > _ON_EDGE_KW:
                    limit = min(limit, (bounds[i] - normals[i].imag * setpoint) / slope)
            limit_kw[side, customer] = _from_grid(int(max(limit, 0.0) * GRID_PER_KW + 1e-6))
        inner = complex(
            _from_grid(int((limit_kw[0, customer] - limit_kw[1, customer]) * GRID_PER_KW / 2)),
            setpoint,
        )
        for i in range(count):
            ring[i] = _snap(ring[i], inner, normals[:cuts], bounds[:cuts])
        ring[count] = complex(limit_kw[0, customer], setpoint)
        ring[count + 1] = complex(-limit_kw[1, customer], setpoint)
        counts[customer] = _thin(spare, _hull(ring[: count + 2], spare), setpoint)
        corners[customer, : counts[customer]] = spare[: counts[customer]]


@kernel("c16[:, ::1](c16[:, ::1], i8[::1], c16[:, ::1])")
def _furthest(corners: Complexes, counts: Indices, slopes: Complexes) -> Complexes:
    best = np.empty_like(slopes)
    for row in range(len(slopes)):
        for customer in range(len(counts)):
            slope, most, chosen = slopes[row, customer], -np.inf, 0
            for i in range(counts[customer]):
                reach = _along(slope, corners[customer, i])
                chosen, most = (i, reach) if reach > most else (chosen, most)
            best[row, customer] = corners[customer, chosen]
    return best
