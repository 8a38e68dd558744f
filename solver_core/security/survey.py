"""How much the linear model can miss on each row, anywhere near that row's bound.

A cohort's polytope has a whole facet on each row, where the linear model is flat and only the AC
curvature tells points apart. Climbing the AC value there stops at one of many local peaks. So each
row is *charged* the largest miss at any point of a pool, less `SLACK_CREDIT` of how far that point
stays below the row's furthest. Any credit up to one gives an upper bound on the AC value, and a
small one lets every point speak for every row.
"""

import numpy as np

from solver_core.arrays import Indices, Reals
from solver_core.envelopes.sets import Sets
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.likeness import leaders
from solver_core.limits.rows import Rows
from solver_core.security.pool import Misses, Pool, Seeds, is_roomy
from solver_core.security.probes import Probes, crest, visit
from solver_core.security.shelf import Shelf

# Rows whose slopes have a larger cosine share a starting point. No roomy row may go without:
# with no point near its own bound, it would seem safe.
ALIKE_TO_START, ALIKE_TO_CLIMB, ALIKE_TO_EXPLORE = 0.995, 0.997, 0.99
# A row gets more points while it is within this share of its room, or this many spreads, of the
# limit. First climbs can raise a charge by seven spreads, and all later ones by under two.
BEFORE_CLIMBS, AFTER_CLIMBS = (0.1, 8.0), (0.02, 4.0)
MOST_CRAMPED = 400  # of the rows with no room for any margin, which are climbed later anyway
LEAST_RANDOM_STARTS = 64
MOST_STEPS = 4
LEAST_GAIN = 0.1  # in spreads
JITTER = 0.025
POINTS_PER_BATCH = 512


def survey(
    interval: Interval,
    rows: Rows,
    sets: Sets,
    urgency: Reals,
    seeds: Seeds | None,
    rng: np.random.Generator,
    resumed: bool = False,
) -> tuple[Shelf, Misses]:
    """Climb from the rows' own directions, from elsewhere in the pool, then from its best.

    A survey is `resumed` where the seeds are the best of earlier ones over much the same sets. They
    then stand in for the first climbs, and for half of the random starts.
    """
    pool = Pool(interval, rows)
    first = _distinct(pool, urgency, ALIKE_TO_START)
    starts = Seeds(rows.signal[first], rows.sense[first], rows.slopes[first])
    starts = starts if seeds is None else starts + seeds
    for batch in batches(np.arange(len(starts))):
        own = starts[batch]
        pool.add(visit(interval, sets, own.signal, own.sense, own.direction))
    if not resumed:
        for batch in batches(np.flatnonzero(_urgency(pool, BEFORE_CLIMBS)[first] > -np.inf)):
            _follow(pool, sets, first[batch], pool.points[batch])
    if seeds is None:
        # The miss is quadratic, so the opposite of a point that misses much misses much too.
        for chosen in batches(_urgent(pool, AFTER_CLIMBS, ALIKE_TO_EXPLORE, rng)):
            _follow(pool, sets, chosen, pool.witnesses(chosen), mirrored=True)
    urgent = _urgent(pool, BEFORE_CLIMBS if resumed else AFTER_CLIMBS, ALIKE_TO_EXPLORE, rng)
    if len(urgent):
        urgent = np.resize(urgent, max(len(urgent), LEAST_RANDOM_STARTS))
        for chosen in batches(np.sort(rng.permutation(urgent)[::2]) if resumed else urgent):
            anywhere = pool.points[rng.integers(len(pool.points), size=len(chosen))]
            _follow(pool, sets, chosen, anywhere, afar=True)
    for chosen in batches(_urgent(pool, AFTER_CLIMBS, ALIKE_TO_CLIMB, rng)):
        _follow(pool, sets, chosen, pool.witnesses(chosen))
    return pool.points, pool.misses()


def batches(chosen: Indices) -> list[Indices]:
    """One at least. Rows next to each other are alike, which their linear programmes gain from."""
    return np.array_split(chosen, max(1, -(-len(chosen) // POINTS_PER_BATCH)))


def _follow(
    pool: Pool,
    sets: Sets,
    chosen: Indices,
    points: Probes,
    mirrored: bool = False,
    afar: bool = False,
) -> None:
    """Step up each chosen row's charge, while the last step suggests that it could take the lead.

    From `afar` or from a point's mirror image, the first step is a jump to the row's own facet.
    """
    interval, jump = pool.interval, mirrored or afar
    before = pool.charge(chosen, points)
    for _ in range(MOST_STEPS + jump):
        if not len(chosen):
            break
        rows, direction = pool.rows[chosen], pool.charge_slopes(chosen, points, mirrored)
        ends = visit(interval, sets, rows.signal, rows.sense, direction, points.volts)
        going = np.isfinite(ends.value)
        after = pool.charge(chosen, ends)
        if not jump:
            moved_kva = ends.flexible_kva + ends.error_kva - points.flexible_kva - points.error_kva
            gain, rise = along(direction, moved_kva), after - before
            over = np.flatnonzero(going & (rise < gain / 2) & (gain > 0))
            if len(over):
                crests = crest(interval, points[over], ends[over], gain[over], rise[over])
                ends.put(over, crests)
                after[over] = pool.charge(chosen[over], crests)
        pool.add(ends)
        if not jump:
            rise, misses = after - before, pool.misses()[chosen]
            going &= (rise > LEAST_GAIN * misses.spread) & (after + 2 * rise > misses.charge)
        chosen, points, before = chosen[going], ends[going], after[going]
        jump = mirrored = False


def _urgency(pool: Pool, within: tuple[float, float]) -> Reals:
    """How far each row is past its limit, per unit of room. Minus infinity if not `within`."""
    misses, room, (share, spreads) = pool.misses(), pool.rows.room, within
    over = misses.reached + misses.largest - pool.rows.headroom
    return np.where(-over < np.maximum(share * room, spreads * misses.spread), over / room, -np.inf)


def _urgent(
    pool: Pool, within: tuple[float, float], alike: float, rng: np.random.Generator
) -> Indices:
    """The jitter lets different rows stand for their near copies each time."""
    return _distinct(pool, _urgency(pool, within) + JITTER * rng.random(len(pool.rows)), alike)


def _distinct(pool: Pool, urgency: Reals, alike: float) -> Indices:
    """Every row with an urgency, or a near copy of it, in the rows' order."""
    roomy, chosen = is_roomy(pool.rows, 0.0), []
    for wanted, most in ((roomy, None), (~roomy, MOST_CRAMPED)):
        among = np.flatnonzero(wanted & (urgency > -np.inf))
        chosen.append(among[leaders(pool.slopes[among], urgency[among], alike, most)])
    return np.sort(np.concatenate(chosen))
