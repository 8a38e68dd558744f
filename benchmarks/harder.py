"""Finished designs, searched again several times over: how much do the cushions have to cover?

python -m benchmarks.harder [CASE ...]
"""

import sys

import numpy as np

from benchmarks.intervals import day_of
from benchmarks.measuring import shared_case
from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.network.ports import factorise
from solver_core.security.probes import aim, climb
from solver_core.security.settle import HeadStart
from solver_core.security.survey import survey
from solver_core.security.sweep import sweep

DAYS = ["eulv-0", "eulv-16", "eulv-three-cohorts", "eulv-55"]
SINGLES = ["eulv-thermal", "eulv-uncertain", "four-wire", "au-site-a", "n9-p4", "n9-124"]
SEARCHES, CLIMBS, TIGHT_SLIVERS = 4, 40, 100


def search_again(island, searches=SEARCHES):
    """The worst excess in slivers, and the most that a tight row's charge rose, in spreads."""
    interval, sets, findings = island.interval, island.draft.sets, island.draft.findings
    rows, before = island.draft.rows[findings.surveyed], findings.misses
    spare = rows.headroom - before.reached - before.cushioned
    tight = findings.roomy & (spare < TIGHT_SLIVERS * rows.sliver)
    rng, everywhere = np.random.default_rng(1), np.arange(len(interval.is_current))
    excess, rise = -np.inf, 0.0
    for number in range(searches):
        seeds = findings.seeds if number % 2 else None
        points, misses = survey(interval, rows, sets, rng.random(len(rows)), seeds, rng)
        points = points[np.isfinite(points.value)]
        signal, sense, point, slivers = sweep(interval, points, everywhere)
        worst = np.argsort(-slivers)[:CLIMBS]
        starts = aim(interval, points[point[worst]], signal[worst], sense[worst])
        peaks = starts + climb(interval, sets, starts)
        excess = max(excess, sweep(interval, peaks, everywhere)[3].max())
        rise = max(rise, ((misses.charge - before.charge) / before.spread)[tight].max(initial=0))
    return excess, rise


def main(names=()):
    """Returns how many designs were found to break a limit."""
    broken = 0
    for name in names or DAYS + SINGLES:
        network, case = shared_case(name)
        model, head_start = factorise(network, case.network), HeadStart(Allocator("structured"))
        found = [
            search_again(design_island(model, arrange_customers(network, each), each, head_start))
            for each in (day_of(case) if name in DAYS else [case])
        ]
        excess, rise = np.transpose(found)
        broken += (excess > 0).sum()
        print(
            f"{name}: {(excess > 0).sum()} of {len(found)} broken, worst excess {excess.max():.1f} "
            f"slivers, largest rise {rise.max():.2f} standard deviations",
            flush=True,
        )
    return broken


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
