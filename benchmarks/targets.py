"""Every shared case against the referee and its floors.

python -m benchmarks.targets [CASE ...]
"""

import sys

from benchmarks.draws import judge
from benchmarks.measuring import SHARED, shared_case
from solver_core import design_envelopes
from tests.solver.cases import without_ac
from tests.support.referee import shared_targets


def main(names=()):
    targets = shared_targets()
    for name in names or targets:
        network, case = shared_case(name)
        where = case.network.model_copy(
            update={"path": str((SHARED / "cases" / name).parent / case.network.path)}
        )
        result, target = design_envelopes(network, case), targets[name]
        report = judge(case.model_copy(update={"network": where}), result)
        share = (
            result.summary.range_kw / design_envelopes(network, without_ac(case)).summary.range_kw
        )
        missed = [key for key, floor in target["at_least"].items() if report[key] < floor]
        checks = {
            "secure": report["secure"],
            "idle": not report["sets_excluding_idle"],
            "status": result.status == target["status"],
            "proved": result.summary.ac.proved,
        }
        missed += [check for check, holds in checks.items() if not holds]
        print(
            f"{name}: {result.status}, {report['range_kw']} kW, {share:.1%} of linear, "
            f"{result.summary.design_s:.2f} s, missed {', '.join(missed) or 'nothing'}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
