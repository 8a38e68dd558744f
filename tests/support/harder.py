"""Searching a finished design again, several times over."""

import numpy as np

from solver_core.security.probes import aim, climb
from solver_core.security.survey import survey
from solver_core.security.sweep import sweep

CLIMBS, TIGHT_SLIVERS = 40, 100


def search_again(island, searches):
    """The worst excess in slivers, and the most that a tight row's charge rose, in spreads."""
    interval, sets, findings = island.interval, island.draft.sets, island.draft.findings
    rows, before = island.draft.rows[findings.surveyed], findings.misses
    spare = rows.headroom - before.reached - before.cushioned
    tight = findings.roomy & (spare < TIGHT_SLIVERS * rows.sliver)
    rng, everywhere = np.random.default_rng(1), np.arange(len(interval.is_current))
    excess, rise = -np.inf, 0.0
    for number in range(searches):
        seeds = findings.seeds if number % 2 else None
        pool, misses = survey(interval, rows, sets, rng.random(len(rows)), seeds, rng)
        points = pool[np.arange(len(pool))]
        points = points[np.isfinite(points.value)]
        signal, sense, point, slivers = sweep(interval, points, everywhere)
        worst = np.argsort(-slivers)[:CLIMBS]
        starts = aim(interval, points[point[worst]], signal[worst], sense[worst])
        peaks = starts + climb(interval, sets, starts)
        excess = max(excess, sweep(interval, peaks, everywhere)[3].max())
        rise = max(rise, ((misses.charge - before.charge) / before.spread)[tight].max(initial=0))
    return excess, rise
