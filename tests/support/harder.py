"""Searching a finished design again, several times over."""

import numpy as np

from solver_core.security.probes import aim, climb
from solver_core.security.survey import survey
from solver_core.security.sweep import sweep

CLIMBS = 40


def search_again(island, searches):
    """The worst excess in slivers, and the largest share of a row's cushion that was needed."""
    interval, sets, findings = island.interval, island.draft.sets, island.draft.findings
    rows, before = island.draft.rows[findings.surveyed], findings.misses
    spare = np.maximum(rows.headroom - before.reached - before.cushioned, 0)
    rng, everywhere = np.random.default_rng(1), np.arange(len(interval.is_current))
    excess, needed = -np.inf, 0.0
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
        share = (misses.charge - before.charge - spare) / np.maximum(before.cushion, 1e-12)
        needed = max(needed, share[findings.roomy].max(initial=0))
    return excess, needed
