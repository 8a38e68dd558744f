"""Many small linear programmes over one polytope: a dual simplex method for boxes with few cuts.

A cohort's best vertex has most members at a capability limit and only a few network rows active.
So the search starts at the box's best corner and keeps a dictionary row only for the variables that
have left their bounds, which a general solver can't exploit.
"""

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.kernels import kernel

FEASIBLE = 1e-8
LEAST_PIVOT = 1e-9
TIE_BREAK = 1e-7
CLEARLY_INSIDE = 1e-4  # more than breaking ties can cost
PIVOTS_PER_VARIABLE = 60


@kernel()
def _dot(left: Reals, right: Reals) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel()
def _copy(source: Reals, target: Reals) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel()
def _worst_row(
    normals: Reals, bounds: Reals, x: Reals, suspects: Indices, suspect_count: int
) -> tuple[int, float, int]:
    """The most broken of the rows that were broken before; all rows once those hold."""
    worst, most = -1, FEASIBLE
    for row in suspects[:suspect_count]:
        excess = _dot(normals[row], x) - bounds[row]
        if excess > most:
            worst, most = row, excess
    if worst < 0:
        for row in range(len(bounds)):
            excess = _dot(normals[row], x) - bounds[row]
            if excess > most:
                worst, most = row, excess
        if worst >= 0:
            suspects[suspect_count] = worst
            suspect_count += 1
    return worst, most, suspect_count


@kernel()
def _maximise(
    normals: Reals,
    bounds: Reals,
    low: Reals,
    high: Reals,
    cost: Reals,
    x: Reals,
    table: Reals,
    suspects: Indices,
) -> bool:
    """Leaves the best vertex in `x`. Returns whether it was found.

    Each *slot* holds a variable at a bound, or the slack of an active row (numbered from `size`).
    `table[k]` gives the change of basic variable `basic[k]` per unit of each slot.
    """
    size, suspect_count = len(x), 0
    slot, basic, count = np.empty(size, dtype=np.int64), np.empty(size + 1, dtype=np.int64), 0
    gain, span, inward = np.empty(size), np.empty(size), np.empty(size)
    scale = 1e-300
    for j in range(size):
        scale = max(scale, abs(cost[j]))
    for j in range(size):
        # Costs that tie, as every q does in the direction of p, would let the method cycle.
        gain[j] = cost[j] / scale + TIE_BREAK * ((j * 0.6180339887 + 0.3) % 1 - 0.5)
        slot[j], span[j] = j, high[j] - low[j]
        x[j], inward[j] = (high[j], -1.0) if gain[j] > 0 else (low[j], 1.0)
    effect, ratios = np.empty(size), np.empty(size)
    candidates, moved = np.empty(size, dtype=np.int64), np.empty(size)

    for _ in range(PIVOTS_PER_VARIABLE * size + 100):
        place, violation, sign = -1, FEASIBLE, 1.0
        for k in range(count):
            under, over = low[basic[k]] - x[basic[k]], x[basic[k]] - high[basic[k]]
            if max(under, over) > violation:
                place, violation, sign = k, max(under, over), 1.0 if under > over else -1.0
        if place >= 0:
            leaving = basic[place]
            _copy(table[place], effect)
        else:
            row, violation, suspect_count = _worst_row(normals, bounds, x, suspects, suspect_count)
            if row < 0:
                return True
            leaving = size + row
            for j in range(size):
                effect[j] = -normals[row, slot[j]] if slot[j] < size else 0.0
            for k in range(count):
                weight = normals[row, basic[k]]
                for j in range(size):
                    effect[j] -= weight * table[k, j]

        # Cheapest slots first; one that would cross its whole span just flips to its other bound.
        left = 0
        for j in range(size):
            moved[j] = 0.0
            if sign * effect[j] * inward[j] > LEAST_PIVOT and span[j] > 0:
                candidates[left], ratios[left] = j, abs(gain[j] / effect[j])
                left += 1
        while True:
            if left == 0:
                return False
            best = 0
            for i in range(1, left):
                if ratios[i] < ratios[best]:
                    best = i
            entering = candidates[best]
            relief = abs(effect[entering]) * span[entering]
            if relief >= violation - FEASIBLE / 2:
                moved[entering] = inward[entering] * violation / abs(effect[entering])
                break
            violation -= relief
            moved[entering] = inward[entering] * span[entering]
            inward[entering] = -inward[entering]
            left -= 1
            candidates[best], ratios[best] = candidates[left], ratios[left]
        for j in range(size):
            if slot[j] < size:
                x[slot[j]] += moved[j]
        for k in range(count):
            x[basic[k]] += _dot(table[k], moved)

        if place >= 0:
            count -= 1
            basic[place] = basic[count]
            _copy(table[count], table[place])
        pivot = effect[entering]
        effect[entering] = -1.0
        for j in range(size):
            effect[j] *= -1 / pivot
        for k in range(count + 1):
            target = table[k] if k < count else gain
            weight, target[entering] = target[entering], 0.0
            for j in range(size):
                target[j] += weight * effect[j]
        if slot[entering] < size:
            basic[count] = slot[entering]
            _copy(effect, table[count])
            count += 1
        slot[entering], inward[entering] = leaving, sign
        span[entering] = high[leaving] - low[leaving] if leaving < size else np.inf
    return False


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def best_vertices(
    normals: Reals, bounds: Reals, low: Reals, high: Reals, costs: Reals, vertices: Reals
) -> Flags:
    """Maximise each row of `costs` over `normals x <= bounds`, `low <= x <= high`.

    Fills `vertices`, and returns which of them were found.
    """
    size = len(low)
    found = np.empty(len(costs), dtype=np.bool_)
    table, suspects = np.empty((size + 1, size)), np.empty(len(bounds), dtype=np.int64)
    for k in range(len(costs)):
        found[k] = _maximise(normals, bounds, low, high, costs[k], vertices[k], table, suspects)
    return found


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def cutting_rows(normals: Reals, bounds: Reals, low: Reals, high: Reals) -> Flags:
    """The rows that cut what the box and the rows kept before them leave."""
    size, count = len(low), 0
    cuts = np.zeros(len(bounds), dtype=np.bool_)
    kept_normals, kept_bounds, x = np.empty(normals.shape), np.empty(len(bounds)), np.empty(size)
    table, suspects = np.empty((size + 1, size)), np.empty(len(bounds), dtype=np.int64)
    for row in range(len(bounds)):
        kept = kept_normals[:count], kept_bounds[:count]
        found = _maximise(kept[0], kept[1], low, high, normals[row], x, table, suspects)
        if not found or _dot(normals[row], x) > bounds[row] - CLEARLY_INSIDE:
            cuts[row], kept_bounds[count] = True, bounds[row]
            _copy(normals[row], kept_normals[count])
            count += 1
    return cuts
