"""Fresh random cases on public feeders, each judged by the referee in ../shared.

python -m benchmarks.draws [DRAWS] [FIRST_SEED]
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measuring import SHARED, network_at
from solver_core import design_envelopes
from solver_core.limits.operating_point import operating_point
from solver_core.network.ports import factorise
from tests.solver.cases import codes, without_ac
from tests.support.draws import draw_case, with_curves_and_band
from tests.support.referee import run_referee

# The share of the linear range counts where idle has this headroom, and this few are coordinated.
HEADROOM_PU, COORDINATED = 0.01, 1 / 3
FEEDERS = {
    "eulv/Master.dss": 240.18,
    "enwl-four-wire/n1-f1/Master.dss": 240.18,
    "enwl/n16-f1/Master.dss": 240.18,
    "csiro-lvft/G/Master.dss": 240.0,
    "csiro-lvft/J/Master.dss": 240.0,
    "csiro-lvft/O/Master.dss": 240.0,
    "csiro-lvft/Q/Master.dss": 240.0,
    "au-site-a/Master.txt": 230.0,
}


def idle_headroom_pu(network, case):
    """At the worse end of the source's band, with no forecast error or volt-var."""
    point = operating_point(network, factorise(network, case.network), case)
    volts, swing = (
        np.abs(each[point.low > 0]) for each in (point.base_values, point.source_effect)
    )
    return min(
        case.policy.v_max_pu - (volts + swing).max(), (volts - swing).min() - case.policy.v_min_pu
    )


def judge(case, result):
    with tempfile.TemporaryDirectory() as folder:
        case_path, result_path = Path(folder, "case.json"), Path(folder, "result.json")
        case_path.write_text(case.model_dump_json(exclude_none=True))
        result_path.write_text(result.to_json())
        return run_referee(SHARED, case_path, result_path)


def draw(seed):
    """Whether it passed, what kind it is, and its share of the linear range if that counts."""
    name = list(FEEDERS)[seed % len(FEEDERS)]
    settings = {"path": str(SHARED / "feeders" / name), "nominal_voltage_v": FEEDERS[name]}
    network = network_at(SHARED / "feeders" / name)
    case = with_curves_and_band(draw_case(network.customer_ids, settings, seed), seed)
    try:
        result = design_envelopes(network, case)
    except Exception as error:  # one failure must not lose the other draws
        print(f"{seed} {name}: {error!r}", flush=True)
        return False, set(), None
    report, headroom_pu = judge(case, result), idle_headroom_pu(network, case)
    linear_kw = design_envelopes(network, without_ac(case)).summary.range_kw
    share = result.summary.range_kw / linear_kw if linear_kw else 1.0
    coordinated = np.mean([c.cohort is not None for c in case.customers])
    traits = codes(result) & {"stressed", "shrunk"}
    traits |= {"curves"} if any(c.volt_var for c in case.customers) else set()
    traits |= {"band"} if case.network.source_error_pu else set()
    passed = report["secure"] and not report["sets_excluding_idle"] and result.summary.ac.proved
    print(
        f"{seed} {name}: {' '.join(sorted(traits))}; headroom {headroom_pu:.3f} pu, "
        f"{coordinated:.0%} coordinated, {share:.0%} of {linear_kw:.0f} kW, "
        f"{result.summary.design_s:.1f} s, {'passed' if passed else json.dumps(report)}",
        flush=True,
    )
    counts = headroom_pu >= HEADROOM_PU and coordinated <= COORDINATED
    return passed, traits, share if counts else None


def main(draws=100, first_seed=5000):
    """Returns how many draws failed."""
    with ProcessPoolExecutor() as pool:
        passed, traits, shares = zip(
            *pool.map(draw, range(first_seed, first_seed + draws)), strict=True
        )
    counts = (
        f"{sum(t in each for each in traits)} {t}" for t in ("curves", "band", "stressed", "shrunk")
    )
    print(f"{draws} draws, {passed.count(False)} failed; {', '.join(counts)}")
    if shares := [share for share in shares if share is not None]:
        print(
            f"{len(shares)} with headroom and few coordinated keep {min(shares):.1%} of the linear "
            f"range at worst, and {np.median(shares):.1%} at the median"
        )
    return passed.count(False)


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
