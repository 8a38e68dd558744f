"""Many small linear programmes over one polytope: a dual simplex method for boxes with few cuts.

A cohort's best vertex has most members at a capability limit and only a few network rows active.
So the search starts at the box's best corner and keeps a dictionary row only for the variables that
have left their bounds, which a general solver can't exploit.
"""

import numpy as np
from numpy.typing import NDArray

from solver_core.arrays import Flags, Indices, Reals, Singles
from solver_core.kernels import kernel

FEASIBLE = 1e-8
LEAST_PIVOT = 1e-9
TIE_BREAK = 1e-7
CLEARLY_INSIDE = 1e-4  # more than breaking ties can cost
PIVOTS_PER_VARIABLE = 60
ROUNDING = 3e-5  # what single precision can lose on a row, as a share of the box's diagonal
LANES = 16  # arrays are padded to a multiple of this, so that vector loops have no remainder
_NEVER = np.float32(1e30)


@kernel()
def _padded(size: int, lanes: int) -> int:
    return (size + lanes - 1) // lanes * lanes


@kernel()
def _dot(rows: Reals, row: int, x: Reals) -> float:
    total = 0.0
    for i in range(len(x)):
        total += rows[row, i] * x[i]
    return total


@kernel()
def _place_of(bits: NDArray[np.int32], wanted: int) -> int:
    place = np.int32(0)
    for i in range(len(bits)):
        place = max(place, np.int32(i) if bits[i] == wanted else np.int32(0))
    return int(place)


@kernel()
def _least(bits: NDArray[np.int32]) -> int:
    """Positive floats are in the order of their bits, and only integers' extremes vectorise."""
    least = bits[0]
    for i in range(len(bits)):
        least = min(least, bits[i])
    return _place_of(bits, least)


@kernel()
def _greatest(bits: NDArray[np.int32]) -> int:
    greatest = bits[0]
    for i in range(len(bits)):
        greatest = max(greatest, bits[i])
    return _place_of(bits, greatest)


@kernel()
def _move_rows(columns: Singles, x: Reals, seen: Reals, moved: Indices, excess: Singles) -> None:
    """Bring every row's excess from the point `seen` to `x`. Few variables differ."""
    count = 0
    for j in range(len(x)):
        moved[count] = j
        count += x[j] != seen[j]
    for k in range(0, count - 3, 4):
        a, b, c, d = moved[k], moved[k + 1], moved[k + 2], moved[k + 3]
        by_a, by_b = np.float32(x[a] - seen[a]), np.float32(x[b] - seen[b])
        by_c, by_d = np.float32(x[c] - seen[c]), np.float32(x[d] - seen[d])
        for row in range(len(excess)):
            first = by_a * columns[a, row] + by_b * columns[b, row]
            excess[row] += first + by_c * columns[c, row] + by_d * columns[d, row]
    for k in range(count - count % 4, count):
        a = moved[k]
        by_a = np.float32(x[a] - seen[a])
        for row in range(len(excess)):
            excess[row] += by_a * columns[a, row]
    for j in range(len(x)):
        seen[j] = x[j]


@kernel()
def _worst_row(normals: Reals, bounds: Reals, x: Reals, excess: Singles) -> tuple[int, float]:
    """The most broken row, or -1. `excess` is rough, and errs upward."""
    if not len(bounds):
        return -1, 0.0
    worst = _greatest(excess.view(np.int32))
    most = _dot(normals, worst, x) - bounds[worst] if excess[worst] > 0 else 0.0
    if most > FEASIBLE:
        return worst, most
    worst, most = -1, FEASIBLE
    for row in range(len(bounds)):
        over = _dot(normals, row, x) - bounds[row] if excess[row] > 0 else 0.0
        if over > most:
            worst, most = row, over
    return worst, most


@kernel()
def _maximise(
    normals: Reals,
    columns: Singles,
    bounds: Reals,
    low: Reals,
    high: Reals,
    costs: Reals,
    which: int,
    give_up_below: float,
    x: Reals,
    table: Reals,
) -> bool:
    """Leaves the best vertex in `x`, or a point that costs more and under `give_up_below`.

    Returns whether it got there. `columns` is `normals` transposed. Each *slot* holds a variable at
    a bound, or the slack of an active row (numbered from `size`). `table[k]` gives the change of
    basic variable `basic[k]` per unit of each slot, and `steepness[k]` its squared length.
    """
    size, width, count = len(x), table.shape[1], 0
    slot, basic, moved = np.empty((3, size + 1), dtype=np.int64)
    gain, span, inward, effect, steepness = np.zeros((5, width))
    seen, ratios = np.zeros(size), np.empty(_padded(size, 2 * LANES), dtype=np.float32)
    ratio_bits, scale, diagonal = ratios.view(np.int32), 1e-300, 0.0
    for j in range(len(ratios)):
        ratios[j] = _NEVER
    for j in range(size):
        scale, diagonal = max(scale, abs(costs[which, j])), diagonal + (high[j] - low[j]) ** 2
    for j in range(size):
        # Costs that tie, as every q does in the direction of p, would let the method cycle.
        golden = j * 0.6180339887 + 0.3
        gain[j] = costs[which, j] / scale + TIE_BREAK * (golden - np.floor(golden) - 0.5)
        slot[j], span[j] = j, high[j] - low[j]
        x[j], inward[j] = (high[j], -1.0) if gain[j] > 0 else (low[j], 1.0)
        inward[j] *= span[j] > 0
    excess = np.empty(_padded(len(bounds), 2 * LANES), dtype=np.float32)
    for row in range(len(excess)):
        excess[row] = ROUNDING * np.sqrt(diagonal) - bounds[row] if row < len(bounds) else -_NEVER

    for _ in range(PIVOTS_PER_VARIABLE * size + 100):
        place, violation, sign, best = -1, 0.0, 1.0, 0.0
        for k in range(count):
            under, over = low[basic[k]] - x[basic[k]], x[basic[k]] - high[basic[k]]
            if max(under, over) > FEASIBLE and max(under, over) ** 2 > best * steepness[k]:
                place, violation, sign = k, max(under, over), 1.0 if under > over else -1.0
                best = violation**2 / steepness[k]
        if place >= 0:
            leaving = basic[place]
            for j in range(width):
                effect[j] = table[place, j]
        else:
            if give_up_below > -np.inf and _dot(costs, which, x) < give_up_below:
                return True
            _move_rows(columns, x, seen, moved, excess)
            row, violation = _worst_row(normals, bounds, x, excess)
            if row < 0:
                return True
            leaving = size + row
            for j in range(size):
                effect[j] = -normals[row, slot[j]] if slot[j] < size else 0.0
            for k in range(count):
                weight = normals[row, basic[k]]
                for j in range(width):
                    effect[j] -= weight * table[k, j]

        # Cheapest slots first; one that would cross its whole span just flips to its other bound.
        for j in range(width):
            helps = sign * effect[j] * inward[j]
            ratios[j] = (
                np.float32(abs(gain[j])) / np.float32(helps) if helps > LEAST_PIVOT else _NEVER
            )
        while True:
            entering = _least(ratio_bits)
            if ratios[entering] == _NEVER:
                return False
            relief = abs(effect[entering]) * span[entering]
            enters = relief >= violation - FEASIBLE / 2
            step = inward[entering] * (
                violation / abs(effect[entering]) if enters else span[entering]
            )
            if slot[entering] < size:
                x[slot[entering]] += step
            for k in range(count):
                x[basic[k]] += table[k, entering] * step
            if enters:
                break
            violation -= relief
            inward[entering], ratios[entering] = -inward[entering], _NEVER

        if place >= 0:
            count -= 1
            basic[place] = basic[count]
            for j in range(width):
                table[place, j] = table[count, j]
        per_pivot, effect[entering] = -1 / effect[entering], -1.0
        weight, gain[entering] = gain[entering], 0.0
        for j in range(width):
            effect[j] *= per_pivot
            gain[j] += weight * effect[j]
        if slot[entering] < size:
            for j in range(width):
                table[count, j] = 0.0
            basic[count], table[count, entering] = slot[entering], 1.0
            count += 1
        for k in range(count):
            weight, table[k, entering], squares = table[k, entering], 0.0, 1.0
            for j in range(width):
                table[k, j] += weight * effect[j]
                squares += table[k, j] ** 2
            steepness[k] = squares
        slot[entering], inward[entering] = leaving, sign
        span[entering] = high[leaving] - low[leaving] if leaving < size else np.inf
    return False


@kernel()
def _workspace(normals: Reals) -> tuple[Singles, Reals]:
    rows, size = normals.shape
    columns = np.zeros((size, _padded(rows, 2 * LANES)), dtype=np.float32)
    return columns, np.zeros((size + 1, _padded(size, LANES)))


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def best_vertices(
    normals: Reals, bounds: Reals, low: Reals, high: Reals, costs: Reals, vertices: Reals
) -> Flags:
    """Maximise each row of `costs` over `normals x <= bounds`, `low <= x <= high`.

    The normals have unit length. Fills `vertices`, and returns which of them were found.
    """
    found = np.empty(len(costs), dtype=np.bool_)
    columns, table = _workspace(normals)
    for row in range(len(bounds)):
        for j in range(len(low)):
            columns[j, row] = normals[row, j]
    for k in range(len(costs)):
        x = vertices[k]
        found[k] = _maximise(normals, columns, bounds, low, high, costs, k, -np.inf, x, table)
    return found


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def cutting_rows(normals: Reals, bounds: Reals, low: Reals, high: Reals) -> Flags:
    """The rows that cut what the box and the rows kept before them leave."""
    cuts, count = np.zeros(len(bounds), dtype=np.bool_), 0
    kept, kept_bounds, x = np.empty(normals.shape), np.empty(len(bounds)), np.empty(len(low))
    columns, table = _workspace(normals)
    for row in range(len(bounds)):
        inside, so_far = bounds[row] - CLEARLY_INSIDE, kept_bounds[:count]
        found = _maximise(kept, columns, so_far, low, high, normals, row, inside, x, table)
        if not found or _dot(normals, row, x) >= inside:
            cuts[row], kept_bounds[count] = True, bounds[row]
            for j in range(len(low)):
                kept[count, j] = columns[j, count] = normals[row, j]
            count += 1
    return cuts
