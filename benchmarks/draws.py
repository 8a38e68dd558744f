"""Fresh random cases on public feeders, each judged by the referee in ../shared.

python -m benchmarks.draws [DRAWS] [FIRST_SEED]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SHARED
from solver_core import DesignError, design_envelopes, read_network
from solver_core.limits.operating_point import open_interval
from solver_core.network.ports import factorise
from tests.solver.cases import without_ac
from tests.support.draws import draw_case
from tests.support.referee import run_referee

ROOMY_PU = 0.01
FEEDERS = {
    "eulv/Master.dss": 240.18,
    "enwl-four-wire/n1-f1/Master.dss": 240.18,
    "enwl/n16-f1/Master.dss": 240.18,
    "csiro-lvft/G/Master.dss": 240.0,
    "csiro-lvft/J/Master.dss": 240.0,
    "csiro-lvft/O/Master.dss": 240.0,
    "csiro-lvft/Q/Master.dss": 240.0,
    "au-site-a/Master.txt": 230.0,
    "enwl/n9-f5/Master.dss": 240.18,
}


def idle_room_pu(network, case):
    interval = open_interval(network, factorise(network, case.network), case)
    volts = np.abs(interval.idle_signal[~interval.is_current])
    return min(case.policy.v_max_pu - volts.max(), volts.min() - case.policy.v_min_pu)


def judge(case, result):
    with tempfile.TemporaryDirectory() as folder:
        case_path, result_path = Path(folder, "case.json"), Path(folder, "result.json")
        case_path.write_text(case.model_dump_json(exclude_none=True))
        result_path.write_text(result.to_json())
        return run_referee(SHARED, case_path, result_path)


def main(draws=100, first_seed=1000):
    """Returns how many draws failed."""
    networks = {name: read_network(SHARED / "feeders" / name) for name in FEEDERS}
    shares, failed, stressed, shrunk = [], 0, 0, 0
    for seed in range(first_seed, first_seed + draws):
        name = list(FEEDERS)[seed % len(FEEDERS)]
        settings = {"path": str(SHARED / "feeders" / name), "nominal_voltage_v": FEEDERS[name]}
        network = networks[name]
        case = draw_case(network.customer_ids, settings, seed)
        try:
            result = design_envelopes(network, case)
        except DesignError as error:
            failed += 1
            print(f"{seed} {name}: {error}")
            continue
        report, room_pu = judge(case, result), idle_room_pu(network, case)
        linear_kw = design_envelopes(network, without_ac(case)).summary.range_kw
        share = result.summary.range_kw / linear_kw if linear_kw else 1.0
        shares += [share] if room_pu >= ROOMY_PU else []
        passed = report["secure"] and not report["sets_excluding_idle"]
        failed += not passed
        stressed += result.status == "stressed"
        shrunk += any(warning.code == "shrunk" for warning in result.warnings)
        print(
            f"{seed} {name}: {result.status}, idle room {room_pu:.3f} pu, {share:.0%} of linear, "
            f"{result.summary.design_s:.1f} s, {'passed' if passed else json.dumps(report)}",
            flush=True,
        )
    print(f"{draws} draws, {failed} failed, {stressed} stressed, {shrunk} shrunk")
    if shares:
        print(
            f"{len(shares)} with idle {ROOMY_PU} pu or more inside the limits keep "
            f"{min(shares):.1%} of the linear range at worst, {np.median(shares):.1%} at the median"
        )
    return failed


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
