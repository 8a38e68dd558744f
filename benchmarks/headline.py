"""The README's figures. The feeders are generated, so this needs nothing but the checkout.

python -m benchmarks.headline [DRAWS] [FIRST_SEED]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.draws import COORDINATED, HEADROOM_PU, idle_headroom_pu
from benchmarks.engines import speed
from benchmarks.measuring import generated_case, network_at
from solver_core import design_envelopes
from solver_core.studies.ascent import audit
from tests.solver.cases import design_in_steps, without_ac
from tests.solver.oracle import Oracle
from tests.support.draws import draw_case
from tests.support.streets import NOMINAL_V, street_script


def is_broken(master, network, case):
    """Whether OpenDSS finds a violation at the worst points that the audit climbs to."""
    island = design_in_steps(network, case)
    found = audit(island.point, island.candidate.sets, np.random.default_rng(0))
    return Oracle(master, case).worst_excess(np.vstack(list(found.worst_kva.values()))) > 0


def draw(seed, folder):
    """Whether the proved and the linear sets break a limit, and the range kept if that counts."""
    master = Path(folder, f"street{seed}.dss")
    master.write_text(street_script(20 + seed % 31, seed, seed % 2 == 1, three_phase_share=0.1))
    network = network_at(master)
    case = draw_case(network.customer_ids, {"path": "x", "nominal_voltage_v": NOMINAL_V}, seed)
    both = case, without_ac(case)
    proved_kw, linear_kw = (design_envelopes(network, each).summary.range_kw for each in both)
    coordinated = np.mean([customer.cohort is not None for customer in case.customers])
    counts = idle_headroom_pu(network, case) >= HEADROOM_PU and coordinated <= COORDINATED
    broken = (is_broken(master, network, each) for each in both)
    return *broken, proved_kw / linear_kw if counts else np.nan


def main(draws=40, first_seed=0):
    """Returns how many proved designs broke a limit."""
    with tempfile.TemporaryDirectory() as folder:
        seeds = range(first_seed, first_seed + draws)
        proved, linear, shares = np.transpose([draw(seed, folder) for seed in seeds])
    print(
        f"of {draws} draws, {proved.sum():.0f} proved and {linear.sum():.0f} linear designs break "
        f"a limit; the {np.isfinite(shares).sum()} with headroom and few coordinated keep "
        f"{np.nanmin(shares):.0%} of the linear range at worst, and {np.nanmedian(shares):.0%} at "
        "the median"
    )
    speed("100 customers, 20 coordinated", *generated_case(100, 0.2))
    return int(proved.sum())


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
