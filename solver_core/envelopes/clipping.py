"""Cutting boxes down to polygons whose corners are whole watts, never outside the exact set.

A point is `p + jq`, and a half-plane is `Re(conj(normal) point) <= bound`. A *ring* is a convex
polygon's corners in anticlockwise order, held in the first `count` places of a longer array.
"""

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.kernels import kernel
from solver_core.rounding import GRID_PER_KW, floor_to_watts

MAX_CORNERS = 24  # Range against speed. More keep a little more area, but the proof visits each
# Safety. A point this near an edge counts as inside: more than rounding error, and far less than a
# watt. So a clipped ring errs outward, which is the safe side where the proof clips.
_ON_EDGE_KW = 1e-9

_floor_to_watts = kernel()(floor_to_watts)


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


@kernel("i8(c16[::1], i8, c16, f8, c16[::1])")
def clip_ring(
    ring: Complexes, count: int, normal: complex, bound: float, clipped: Complexes
) -> int:
    """Fill `clipped` with the part of a convex ring inside a half-plane. Returns its count."""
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
    """The grid point nearest a corner that is inside every half-plane.

    Where the corner is too sharp to have one beside it, the search moves toward `inner`.
    """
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
def _hull(points: Complexes, size: int, hull: Complexes) -> int:
    """Fill `hull` with the points' convex hull, by Andrew's monotone chain. Returns its count."""
    for last in range(1, size):
        for i in range(last, 0, -1):
            if (points[i - 1].real, points[i - 1].imag) > (points[i].real, points[i].imag):
                points[i - 1], points[i] = points[i], points[i - 1]
    count = 0
    for backward in range(2):
        first = count
        for i in range(size):
            point = points[size - 1 - i if backward else i]
            while count > first + 1 and _turn(hull[count - 2], hull[count - 1], point) <= 1e-12:
                count -= 1
            if count == first or point != hull[count - 1]:
                hull[count] = point
                count += 1
        count -= 1
    return max(count, 1)


@kernel()
def _thin(ring: Complexes, count: int, setpoint: float) -> int:
    """Drop the corners that add least area, but none that the kW limits rest on."""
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
        for i in range(drop, count):
            ring[i] = ring[i + 1]
    return count


@kernel()
def _support(ring: Complexes, count: int, normal: complex) -> float:
    support = -np.inf
    for i in range(count):
        support = max(support, _along(normal, ring[i]))
    return support


@kernel()
def _keep_cutting(planes: Reals, live: int, ring: Complexes, count: int) -> tuple[int, int]:
    """Drop the half-planes that hold the whole ring. Returns how many are left, and the deepest.

    `planes` is (4, half-planes): the normals' p and q, the bounds, and working space. Only the
    first `live` columns are in use.
    """
    for i in range(live):
        planes[3, i] = -np.inf
    for corner in ring[:count]:
        for i in range(live):
            support = planes[0, i] * corner.real + planes[1, i] * corner.imag
            planes[3, i] = support if support > planes[3, i] else planes[3, i]
    left, deepest, most = 0, 0, _ON_EDGE_KW
    for i in range(live):
        depth = planes[3, i] - planes[2, i]
        for part in range(3):
            planes[part, left] = planes[part, i]
        if depth > most:
            deepest, most = left, depth
        left += depth > _ON_EDGE_KW
    return left, deepest


@kernel()
def _limit_kw(normals: Complexes, bounds: Reals, cuts: int, sign: float, setpoint: float) -> float:
    """The most export (`sign` 1) or import (-1) that the first `cuts` allow at the setpoint."""
    limit_kw = np.inf
    for i in range(cuts):
        if sign * normals[i].real > _ON_EDGE_KW:
            headroom = bounds[i] - normals[i].imag * setpoint
            limit_kw = min(limit_kw, headroom / (sign * normals[i].real))
    return _floor_to_watts(max(limit_kw, 0.0))


@kernel("void(c16[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], c16[:, ::1], i8[::1], f8[:, ::1])")
def clip_boxes(
    sensitivities: Complexes,
    shares: Reals,
    sides: Reals,
    setpoints: Reals,
    corners: Complexes,
    counts: Indices,
    limit_kw: Reals,
) -> None:
    """Cut each customer's capability box with its own share of every constraint.

    Args:
        sensitivities: (customers, constraints) the half-planes' normals.
        shares: (customers, constraints) their bounds.
        sides: (customers, 4) the most export, import, injection and absorption.
        setpoints: (customers,) in kvar.
        corners: (customers, MAX_CORNERS) filled with each polygon's ring.
        counts: (customers,) filled with the number of its corners.
        limit_kw: (customers, 2) filled with the export and import limits at the setpoint.
    """
    most = sensitivities.shape[1] + 8
    ring, spare = np.empty(2 * most, np.complex128), np.empty(2 * most, np.complex128)
    normals, bounds, planes = np.empty(most, np.complex128), np.empty(most), np.empty((4, most))
    for customer in range(len(sides)):
        for i in range(4):
            normals[i], bounds[i] = (1 + 0j, -1 + 0j, 1j, -1j)[i], sides[customer, i]
        right, left, top, bottom = bounds[0], bounds[1], bounds[2], bounds[3]
        ring[0], ring[1] = complex(right, -bottom), complex(right, top)
        ring[2], ring[3] = complex(-left, top), complex(-left, -bottom)
        count, cuts, live = 4, 4, 0
        for constraint in range(sensitivities.shape[1]):
            normal, bound = sensitivities[customer, constraint], shares[customer, constraint]
            p, q = normal.real, normal.imag
            planes[0, live], planes[1, live], planes[2, live] = p, q, bound
            support = max(p * right, -p * left) + max(q * top, -q * bottom)
            live += (support > bound) & ((p != 0) | (q != 0))
        for i in range(live):
            per_length = 1 / np.sqrt(planes[0, i] ** 2 + planes[1, i] ** 2)
            for part in range(3):
                planes[part, i] *= per_length
        # The deepest cut first: most of the others then miss the polygon altogether.
        while live and count:
            live, deepest = _keep_cutting(planes, live, ring, count)
            if live:
                normals[cuts] = complex(planes[0, deepest], planes[1, deepest])
                bounds[cuts], planes[2, deepest] = planes[2, deepest], np.inf
                count = clip_ring(ring, count, normals[cuts], bounds[cuts], spare)
                ring, spare, cuts = spare, ring, cuts + 1

        setpoint = setpoints[customer]
        export_kw = limit_kw[customer, 0] = _limit_kw(normals, bounds, cuts, 1.0, setpoint)
        import_kw = limit_kw[customer, 1] = _limit_kw(normals, bounds, cuts, -1.0, setpoint)
        # Move the corners in to whole watts. Only the cuts that touch the ring can be in the way.
        edges = 0
        for i in range(cuts):
            if _support(ring, count, normals[i]) > bounds[i] - 1 / GRID_PER_KW:
                normals[edges], bounds[edges] = normals[i], bounds[i]
                edges += 1
        inner = complex(_from_grid(int((export_kw - import_kw) * GRID_PER_KW / 2)), setpoint)
        for i in range(count):
            ring[i] = _snap(ring[i], inner, normals[:edges], bounds[:edges])
        ring[count], ring[count + 1] = complex(export_kw, setpoint), complex(-import_kw, setpoint)
        counts[customer] = _thin(spare, _hull(ring, count + 2, spare), setpoint)
        for i in range(counts[customer]):
            corners[customer, i] = spare[i]
