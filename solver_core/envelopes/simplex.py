"""Many small linear programmes over one polytope: a dual simplex method for boxes with few cuts.

At a cohort's best vertex most members are at a capability limit, and only a few facets bind. So the
method starts at the box's best corner, or at the last vertex, and its table has a line only for
each variable that has left its bounds. The other facets are just checked for violation.

Why not HiGHS: a proof solves these programmes by the thousand, and each takes only a few pivots.
Even with one model kept warm, HiGHS takes many times as long over them, and they would be most of
a design's time. `benchmarks/simplex.py` measures that; if it stops being so, delete this file.

Safety doesn't rest on this method. `support.support_bounds` takes only its multipliers, which give
a valid bound whatever they are, and HiGHS solves any programme that it gives up on.
"""

import numpy as np
from numpy.typing import NDArray

from solver_core.arrays import Flags, Indices, Reals, Singles
from solver_core.kernels import kernel

FEASIBLE = 1e-8  # Range. A vertex may be so many kW outside a facet: far less than a watt
LEAST_PIVOT = 1e-9  # Range. A smaller pivot is likely to be rounding error, and would magnify it
# Range. The costs are perturbed by up to this share of the largest, so that none tie. A bound on
# the support is looser by about as much.
TIE_BREAK = 1e-7
# Range. A facet is dropped as redundant only with so many kW to spare, which is more than breaking
# ties can cost. One dropped in error would enlarge the set, and the proof would then tighten it.
CLEARLY_INSIDE = 1e-4
PIVOTS_PER_VARIABLE = 60  # Speed. Past this the method is taken to be cycling, and HiGHS is asked
# Speed. Facets are screened in single precision, with this share of the box's diagonal allowed for
# its rounding. Those that may be violated are then checked in double precision.
ROUNDING = 3e-5
LANES = 16  # Speed. Arrays are padded to a multiple of this, so that vector loops have no remainder
# Range against speed. The table is rebuilt after so many programmes, or its rounding would build up
# and loosen the bounds. Each time costs a cold start.
AFRESH_EVERY = 32
_NEVER = np.float32(1e30)  # stands for infinity in the ratio test
_Basis = tuple[Reals, Reals, Indices, Indices, Reals]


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
def _least_on_box(rows: Reals, row: int, low: Reals, high: Reals) -> float:
    total = 0.0
    for i in range(len(low)):
        total += rows[row, i] * (low[i] if rows[row, i] > 0 else high[i])
    return total


@kernel()
def _place_of(bits: NDArray[np.int32], wanted: int) -> int:
    place = np.int32(0)
    for i in range(len(bits)):
        place = max(place, np.int32(i) if bits[i] == wanted else np.int32(0))
    return int(place)


@kernel()
def _least(bits: NDArray[np.int32]) -> int:
    """The place of the least of some floats, which are given as their bits.

    Positive floats are in the order of their bits, and only integers' extremes vectorise.
    """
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
def _update_excess(
    columns: Singles, x: Reals, seen: Reals, moved: Indices, excess: Singles
) -> None:
    """Bring every facet's excess from the point `seen` to `x`. Few variables differ."""
    count = 0
    for j in range(len(x)):
        moved[count] = j
        count += x[j] != seen[j]
    for k in range(0, count - 3, 4):
        a, b, c, d = moved[k], moved[k + 1], moved[k + 2], moved[k + 3]
        by_a, by_b = np.float32(x[a] - seen[a]), np.float32(x[b] - seen[b])
        by_c, by_d = np.float32(x[c] - seen[c]), np.float32(x[d] - seen[d])
        for facet in range(len(excess)):
            first = by_a * columns[a, facet] + by_b * columns[b, facet]
            excess[facet] += first + by_c * columns[c, facet] + by_d * columns[d, facet]
    for k in range(count - count % 4, count):
        a = moved[k]
        by_a = np.float32(x[a] - seen[a])
        for facet in range(len(excess)):
            excess[facet] += by_a * columns[a, facet]
    for j in range(len(x)):
        seen[j] = x[j]


@kernel()
def _most_violated(normals: Reals, bounds: Reals, x: Reals, excess: Singles) -> tuple[int, float]:
    """The most violated facet and by how much, or -1. `excess` is approximate, and errs upward."""
    if not len(bounds):
        return -1, 0.0
    worst = _greatest(excess.view(np.int32))
    most = _dot(normals, worst, x) - bounds[worst] if excess[worst] > 0 else 0.0
    if most > FEASIBLE:
        return worst, most
    worst, most = -1, FEASIBLE
    for facet in range(len(bounds)):
        over = _dot(normals, facet, x) - bounds[facet] if excess[facet] > 0 else 0.0
        if over > most:
            worst, most = facet, over
    return worst, most


@kernel()
def _effect_on_slack(
    normals: Reals,
    facet: int,
    table: Reals,
    slot: Indices,
    basic: Indices,
    count: int,
    effect: Reals,
) -> None:
    """Fill `effect` with the change of a facet's slack per unit of each slot."""
    size = normals.shape[1]
    for j in range(size):
        effect[j] = -normals[facet, slot[j]] if slot[j] < size else 0.0
    for k in range(0, count - 3, 4):
        a, b = normals[facet, basic[k]], normals[facet, basic[k + 1]]
        c, d = normals[facet, basic[k + 2]], normals[facet, basic[k + 3]]
        for j in range(len(effect)):
            first = a * table[k, j] + b * table[k + 1, j]
            effect[j] -= first + c * table[k + 2, j] + d * table[k + 3, j]
    for k in range(count - count % 4, count):
        a = normals[facet, basic[k]]
        for j in range(len(effect)):
            effect[j] -= a * table[k, j]


@kernel()
def _blank_columns(normals: Reals) -> Singles:
    facets, size = normals.shape
    return np.zeros((size, _padded(facets, 2 * LANES)), dtype=np.float32)


@kernel()
def _blank_basis(size: int) -> _Basis:
    """The point, the table, the slots' variables, the basic variables, and the slots' figures.

    A *slot* holds a non-basic variable: one at a bound, or the slack of an active facet (numbered
    from `size`). `table[k]` gives the change of basic variable k per unit of each slot. The figures
    are each slot's reduced cost (`gain`), the width of its range (`span`), and the sign of a move
    away from its bound (`inward`).
    """
    width = _padded(size, LANES)
    slot, basic = np.empty(size + 1, dtype=np.int64), np.empty(size + 1, dtype=np.int64)
    return np.empty(size), np.zeros((size + 1, width)), slot, basic, np.zeros((3, width))


@kernel()
def _reprice(low: Reals, high: Reals, cost: Reals, basis: _Basis, count: int) -> None:
    """Move every slot to the bound that `cost` favours. With no `count`, that is a box corner."""
    x, table, slot, basic, figures = basis
    gain, span, inward = figures[0], figures[1], figures[2]
    size, scale, own = len(x), 1e-300, np.empty(len(x))
    for j in range(size):
        scale = max(scale, abs(cost[j]))
    for j in range(size):
        # Costs that tie, as every q does in the direction of p, would let the method cycle.
        golden = j * 0.6180339887 + 0.3
        own[j] = cost[j] / scale + TIE_BREAK * (golden - np.floor(golden) - 0.5)
    for j in range(0 if count else size):
        slot[j], span[j] = j, high[j] - low[j]
        x[j], inward[j] = (high[j], -1.0) if own[j] > 0 else (low[j], 1.0)
        inward[j] *= span[j] > 0
    for j in range(size):
        gain[j] = own[slot[j]] if slot[j] < size else 0.0
    for k in range(count):
        weight = own[basic[k]]
        for j in range(len(gain)):
            gain[j] += weight * table[k, j]
    for j in range(size):
        if gain[j] * inward[j] > 0:
            step, inward[j] = inward[j] * span[j], -inward[j]
            if slot[j] < size:
                x[slot[j]] += step
            for k in range(count):
                x[basic[k]] += table[k, j] * step


@kernel(
    "i8(f8[:, ::1], f4[:, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], i8, f8,"
    " Tuple((f8[::1], f8[:, ::1], i8[::1], i8[::1], f8[:, ::1])), i8)"
)
def _maximise(
    normals: Reals,
    columns: Singles,
    bounds: Reals,
    low: Reals,
    high: Reals,
    costs: Reals,
    which: int,
    give_up_below: float,
    basis: _Basis,
    count: int,
) -> int:
    """Maximise `costs[which]`, and leave `basis` at the best vertex.

    The method comes at the optimum from above, so it stops early once the objective is under
    `give_up_below`. `columns` is `normals` transposed. `count` is how many variables are basic,
    with zero for a cold start. Returns the new count, or -1 if it failed.
    """
    _reprice(low, high, costs[which], basis, count)
    x, table, slot, basic, figures = basis
    gain, span, inward = figures[0], figures[1], figures[2]
    size, width, diagonal = len(x), len(gain), 0.0
    moved, effect, seen = np.empty(size + 1, dtype=np.int64), np.zeros(width), np.zeros(size)
    ratios = np.full(_padded(size, 2 * LANES), _NEVER)
    ratio_bits = ratios.view(np.int32)
    for j in range(size):
        diagonal += (high[j] - low[j]) ** 2
    excess = np.empty(_padded(len(bounds), 2 * LANES), dtype=np.float32)
    for facet in range(len(excess)):
        excess[facet] = (
            ROUNDING * np.sqrt(diagonal) - bounds[facet] if facet < len(bounds) else -_NEVER
        )

    for _ in range(PIVOTS_PER_VARIABLE * size + 100):
        # What leaves the basis: a variable outside the box, or else a violated facet's slack.
        place, violation, sign = -1, FEASIBLE, 1.0
        for k in range(count):
            variable = np.uint64(basic[k])
            beyond = max(low[variable] - x[variable], x[variable] - high[variable])
            place, violation = (k, beyond) if beyond > violation else (place, violation)
        if place >= 0:
            leaving = basic[place]
            sign = 1.0 if x[leaving] < low[leaving] else -1.0
            for j in range(width):
                effect[j] = table[place, j]
        else:
            if give_up_below > -np.inf and _dot(costs, which, x) < give_up_below:
                return count
            _update_excess(columns, x, seen, moved, excess)
            facet, violation = _most_violated(normals, bounds, x, excess)
            if facet < 0:
                return count
            leaving = size + facet
            _effect_on_slack(normals, facet, table, slot, basic, count, effect)

        # What enters, by the ratio test. A slot that would cross its whole span just flips to its
        # other bound, and the next cheapest is tried.
        for j in range(width):
            helps = sign * effect[j] * inward[j]
            ratios[j] = (
                np.float32(abs(gain[j])) / np.float32(helps) if helps > LEAST_PIVOT else _NEVER
            )
        while True:
            entering = _least(ratio_bits)
            if ratios[entering] == _NEVER:
                return -1
            relief = abs(effect[entering]) * span[entering]
            enters = relief >= violation - FEASIBLE / 2
            step = inward[entering] * (
                violation / abs(effect[entering]) if enters else span[entering]
            )
            if slot[entering] < size:
                x[slot[entering]] += step
            for k in range(count):
                x[np.uint64(basic[k])] += table[k, np.uint64(entering)] * step
            if enters:
                break
            violation -= relief
            inward[entering], ratios[entering] = -inward[entering], _NEVER

        # Pivot. The table keeps a line only for the basic variables that are not slacks.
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
        effect[entering] -= 1  # replaces that column, with no store to stall the vector loop
        for k in range(count):
            weight = table[k, entering]
            for j in range(width):
                table[k, j] += weight * effect[j]
        slot[entering], inward[entering] = leaving, sign
        if leaving < size:
            span[entering] = high[leaving] - low[leaving]
        else:
            facet = leaving - size
            span[entering] = bounds[facet] - _least_on_box(normals, facet, low, high)
    return -1


@kernel(
    "b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], i8[::1],"
    " f8[:, ::1], i8[:, ::1], f8[:, ::1])"
)
def best_vertices(
    normals: Reals,
    bounds: Reals,
    low: Reals,
    high: Reals,
    costs: Reals,
    order: Indices,
    vertices: Reals,
    active: Indices,
    multipliers: Reals,
) -> Flags:
    """Maximise each of the `costs` over `normals x <= bounds`, `low <= x <= high`.

    Args:
        normals: (facets, variables) of unit length.
        bounds: (facets,).
        low: (variables,).
        high: (variables,).
        costs: (programmes, variables).
        order: (programmes,) each is warm-started from the vertex of the one before it.
        vertices: (programmes, variables) filled with the best vertices.
        active: (programmes, variables) filled with the facets that bind at each.
        multipliers: (programmes, variables) filled with those facets' multipliers, or with zero.

    Returns:
        (programmes,) which were solved.
    """
    found, basis = np.empty(len(costs), dtype=np.bool_), _blank_basis(len(low))
    columns = _blank_columns(normals)
    for facet in range(len(bounds)):
        for j in range(len(low)):
            columns[j, facet] = normals[facet, j]
    count = 0
    for step, k in enumerate(order):
        start = max(count, 0) if step % AFRESH_EVERY else 0
        count = _maximise(normals, columns, bounds, low, high, costs, k, -np.inf, basis, start)
        if count < 0 and start:
            count = _maximise(normals, columns, bounds, low, high, costs, k, -np.inf, basis, 0)
        found[k] = count >= 0
        x, _, slot, _, figures = basis
        scale = np.abs(costs[k]).max()
        for j in range(len(low)):
            vertices[k, j], is_facet = x[j], slot[j] >= len(low)
            active[k, j] = slot[j] - len(low) if is_facet else 0
            multipliers[k, j] = -scale * figures[0, j] if is_facet else 0.0
    return found


@kernel("b1[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def cutting_facets(normals: Reals, bounds: Reals, low: Reals, high: Reals) -> Flags:
    """(facets,) whether each cuts what is left by the box and by the facets kept before it."""
    cuts, count = np.zeros(len(bounds), dtype=np.bool_), 0
    kept, kept_bounds = np.empty(normals.shape), np.empty(len(bounds))
    columns, basis = _blank_columns(normals), _blank_basis(len(low))
    for facet in range(len(bounds)):
        inside, so_far = bounds[facet] - CLEARLY_INSIDE, kept_bounds[:count]
        basic = _maximise(kept, columns, so_far, low, high, normals, facet, inside, basis, 0)
        if basic < 0 or _dot(normals, facet, basis[0]) >= inside:
            cuts[facet], kept_bounds[count] = True, bounds[facet]
            for j in range(len(low)):
                kept[count, j] = columns[j, count] = normals[facet, j]
            count += 1
    return cuts
