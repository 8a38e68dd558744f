"""Searching the sets, and the forecast error, for AC limits that they could break.

A *roomy* row is judged by its linear bound plus the most that the linear model misses (`survey`),
with a cushion for the peaks that were not found. A *cramped* one, where that would take too much of
the room, is judged by climbing to its worst AC points. Then every node and branch is read at the
worst points found. This is a search, not a proof.
"""

from dataclasses import dataclass, replace

import numpy as np

from solver_core.arrays import Flags, Indices, Reals
from solver_core.envelopes.sets import Sets
from solver_core.limits.forecast_error import along
from solver_core.limits.interval import Interval
from solver_core.limits.likeness import leaders
from solver_core.limits.rows import Rows, landmark_rows
from solver_core.security.pool import Misses, Seeds, is_roomy
from solver_core.security.probes import Probes, aim, climb, number_limits, slopes_at, visit
from solver_core.security.survey import ALIKE_TO_START, batches, survey
from solver_core.security.sweep import sweep

# What AC could add to a row, as a share of the most that its customers could move it.
LEAST_CURVATURE = 0.2
ALIKE = 0.9999
NEAR_SLIVERS, WATCHED_SLIVERS = 10, 250
MOST_CLIMBS, MOST_SWEEPS = 64, 4
MOST_NEAR_COPIES, LEAST_RESTARTS = 200, 100
CUSHION = 0.4


@dataclass(frozen=True)
class Findings:
    probes: Probes
    surveyed: Indices  # the rows near their bounds, but for cuts
    misses: Misses  # (surveyed,)
    roomy: Flags  # (surveyed,)
    overdrawn: Flags  # (surveyed,) roomy, but its bound, miss and cushion pass the limit
    cohorts_share: Reals  # (surveyed,) of the row's room
    seeds: Seeds

    @property
    def secure(self) -> bool:
        return not (self.overdrawn.any() or (self.probes.excess > 0).any())


def search(
    interval: Interval,
    rows: Rows,
    sets: Sets,
    seeds: Seeds | None,
    rng: np.random.Generator,
    resumed: bool = False,
) -> Findings:
    at_most, near = _near_rows(interval, rows, sets)
    surveyed = near[rows.key[near] >= 0]
    own = rows[surveyed]
    pool, misses = survey(interval, own, sets, at_most[surveyed] / own.room, seeds, rng, resumed)
    needed = misses.cushioned
    roomy = is_roomy(own, needed)
    bound = np.maximum(np.minimum(at_most[surveyed], own.room), misses.reached)
    overdrawn = roomy & (bound + needed > own.headroom)
    if not (overdrawn & (misses.reached + needed > own.headroom)).any():
        slopes = own.slopes[overdrawn]
        reach = along(slopes, sets.furthest(slopes))
        overdrawn[overdrawn] = reach + needed[overdrawn] > own.headroom[overdrawn]

    witnesses = pool[np.unique(misses.witness)]
    probes = _everyone(interval, sets) + pool[np.union1d(misses.peak, pool.broken())]
    del pool  # on a large feeder it is most of the memory in use
    cramped = rows[np.setdiff1d(near, surveyed[roomy])]
    if len(cramped):
        probes += _climb_cramped(interval, sets, cramped, probes + witnesses, rng)
    if len(cramped) or not overdrawn.any():
        probes = _check_everywhere(interval, sets, probes)
    seeds = Seeds.of(witnesses) + Seeds.of(probes[(probes.excess > 0) & ~overdrawn.any()])
    cohorts_share = np.clip(sets.budgets[surveyed].sum(axis=1) / own.room, 0, 1)
    return Findings(probes, surveyed, misses, roomy, overdrawn, cohorts_share, seeds)


def broken_limit(interval: Interval, sets: Sets) -> str | None:
    """A limit that some point of sets from another design breaks."""
    rows = landmark_rows(interval)
    sets = replace(sets, budgets=np.zeros((len(rows), 0)))
    probes = search(interval, rows, sets, None, np.random.default_rng(0)).probes
    probes = _check_everywhere(interval, sets, probes)
    worst = (probes.excess / interval.sliver(probes.signal)).argmax()
    if probes.excess[worst] <= 0:
        return None
    signal, size = probes.signal[worst], abs(probes.value[worst])
    name = interval.flow.model.signals.names[signal]
    if interval.is_current[signal]:
        return f"{name} could carry {100 * size:.1f} % of its rating"
    return f"node {name} could reach {size:.4f} pu"


def recheck(interval: Interval, trimmed: Sets, findings: Findings) -> Findings:
    """For a part of the searched sets that fits the misses' safe room: only the last step again."""
    seeds = findings.seeds
    probes = visit(interval, trimmed, seeds.signal, seeds.sense, seeds.direction)
    probes = _check_everywhere(interval, trimmed, _everyone(interval, trimmed) + probes)
    return replace(findings, probes=probes, overdrawn=np.zeros_like(findings.overdrawn))


def extremes(interval: Interval, probes: Probes) -> Reals:
    """The highest voltage, the lowest, and the highest loading."""
    is_current, value = interval.is_current[probes.signal], probes.value
    idle = np.abs(interval.idle_signal)
    return np.array(
        [
            value[~is_current & (probes.sense > 0)].max(initial=idle[~interval.is_current].max()),
            -value[probes.sense < 0].max(initial=-idle[~interval.is_current].min()),
            value[is_current].max(initial=idle[interval.is_current].max(initial=0)),
        ]
    )


def _near_rows(interval: Interval, rows: Rows, sets: Sets) -> tuple[Reals, Indices]:
    """A cheap bound on each row's linear reach, and the rows that it doesn't clear."""
    size_kva = np.abs(sets.polygons.corners).max(axis=1)
    for polytope in sets.polytopes.values():
        size_kva[polytope.members] = np.hypot(*polytope.sides.max(axis=0).reshape(-1, 2).T)
    swing = np.sqrt(rows.per_kw**2 + rows.slopes.imag**2) @ size_kva
    swing += interval.error.margin(rows.slopes)
    policy = interval.policy
    curvature = max(LEAST_CURVATURE, 2 * (policy.v_max_pu - policy.v_min_pu))
    at_most = sets.reach_at_most(rows.slopes)
    return at_most, np.flatnonzero(at_most + curvature * swing > rows.headroom - rows.sliver)


def _everyone(interval: Interval, sets: Sets) -> Probes:
    """Everyone pushing the same way, in eight directions, is tried whatever the rows say."""
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    direction = np.repeat(turns[:, None], len(interval.customers.ids), axis=1)
    return visit(interval, sets, np.zeros(8, dtype=np.int64), np.ones(8), direction)


def _climb_cramped(
    interval: Interval, sets: Sets, rows: Rows, points: Probes, rng: np.random.Generator
) -> Probes:
    """Each row from its own direction, and from other points of the sets picked at random."""
    slopes, luck = rows.slopes.view(np.float64), rng.random(len(rows))
    chosen = leaders(slopes, luck, ALIKE, MOST_NEAR_COPIES)
    # Past that many, a row is left out only if one much like it is in.
    luck[chosen] += 1
    rows = rows[np.union1d(chosen, leaders(slopes, luck, ALIKE_TO_START))]
    peaks = []
    for batch in batches(np.arange(len(rows))):
        own = rows[batch]
        starts = visit(interval, sets, own.signal, own.sense, own.slopes)
        others = rng.integers(len(own), size=max(len(own), LEAST_RESTARTS))
        starts += points[rng.integers(len(points), size=len(others))]
        own += own[others]
        starts = aim(interval, starts, own.signal, own.sense, own.turn)
        peaks.append(climb(interval, sets, starts, CUSHION))
    return Probes.stack(peaks)


def _check_everywhere(interval: Interval, sets: Sets, probes: Probes) -> Probes:
    """Climb the limits that some point brings near, until new points bring up nothing new."""
    signals, fresh = np.arange(len(interval.is_current)), probes
    climbed = np.full(2 * len(signals), -np.inf)
    for number in range(MOST_SWEEPS):
        solved = np.isfinite(fresh.value)
        fresh = fresh if solved.all() else fresh[solved]
        if not len(fresh) or not len(signals):
            break
        signal, sense, point, slivers = sweep(interval, fresh, signals)
        limit = number_limits(signal, sense)
        wanted = (slivers > -NEAR_SLIVERS) & (slivers > climbed[limit] + 0.1)
        urgency = slivers.copy()
        if number == 0:
            # The worst of each kind is reported, however far it is from its limit.
            kind = np.where(interval.is_current[signal], 0, sense)
            for each in np.unique(kind):
                worst = np.where(kind == each, slivers, -np.inf).argmax()
                wanted[worst], urgency[worst] = True, max(urgency[worst], 0)
            signals = np.unique(signal[slivers > -WATCHED_SLIVERS])
        if not wanted.any():
            break
        starts = aim(interval, fresh[point[wanted]], signal[wanted], sense[wanted])
        slopes = slopes_at(interval, starts, starts.states, steps=0)
        chosen = leaders(slopes.view(np.float64), urgency[wanted], ALIKE, MOST_CLIMBS)
        climbed[limit[wanted]] = slivers[wanted]
        fresh = climb(interval, sets, starts[chosen])
        np.maximum.at(climbed, fresh.limit_number, fresh.excess / interval.sliver(fresh.signal))
        probes += fresh
        if (probes.excess > 0).any():
            break
    return probes
