"""Finished designs, searched again several times over: how much do the cushions have to cover?

python -m benchmarks.harder [CASE ...]
"""

import sys

import numpy as np

from benchmarks.intervals import day_of
from benchmarks.measuring import generated_case, shared_case
from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.network.ports import factorise
from solver_core.security.settle import HeadStart
from tests.support.harder import search_again

DAYS = ["eulv-0", "eulv-16", "eulv-three-cohorts", "eulv-55"]
SINGLES = ["eulv-thermal", "eulv-uncertain", "four-wire", "au-site-a", "n9-p4", "n9-124"]
GENERATED = {"street-100": (100, 1.0), "street-600": (600, 1.0), "street-1000-fifth": (1000, 0.2)}
SEARCHES = 4


def main(names=()):
    """Returns how many designs were found to break a limit."""
    broken = 0
    for name in names or [*DAYS, *SINGLES, *GENERATED]:
        network, case = generated_case(*GENERATED[name]) if name in GENERATED else shared_case(name)
        model, head_start = factorise(network, case.network), HeadStart(Allocator("structured"))
        found = []
        for each in day_of(case) if name in DAYS else [case]:
            island = design_island(model, arrange_customers(network, each), each, head_start)
            found.append(search_again(island, SEARCHES))
        excess, needed = np.transpose(found)
        broken += (excess > 0).sum()
        print(
            f"{name}: {(excess > 0).sum()} of {len(found)} broken, worst excess {excess.max():.1f} "
            f"slivers, at most {needed.max():.0%} of a cushion needed",
            flush=True,
        )
    return broken


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
