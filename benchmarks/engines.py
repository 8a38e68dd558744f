"""The structured engine against Clarabel: agreement on every shared case, speed, and a profile."""

import cProfile
import json
import pstats

from benchmarks.measuring import SHARED, shared_case, with_peak_memory
from solver_core import design_envelopes
from tests.solver.cases import in_paper_mode, without_ac

REPEATS = 3
STAGES = {
    "factorise": ("ports.py", "factorise_islands"),
    "planes": ("planes.py", "planes_above"),
    "solve": ("working_set.py", "_solve"),
    "lift": ("lift.py", "lift"),
    "proof": ("prove.py", "prove"),
    "metrics and result": ("write_up.py", "write_up"),
}


def agreement(skip=("n9-124",)):
    """The largest relative difference in the objective. Clarabel takes minutes on those skipped."""
    worst = 0.0
    for name in json.loads((SHARED / "cases" / "targets.json").read_text()).keys() - set(skip):
        network, case = shared_case(name)
        for linear in (in_paper_mode(case), without_ac(case)):
            ours, theirs = (
                design_envelopes(network, linear, engine).summary
                for engine in ("structured", "clarabel")
            )
            assert ours.engine == "structured", f"{name} fell back"
            worst = max(worst, abs(ours.objective / theirs.objective - 1))
    print(f"the objectives agree to {worst:.1e}")


def speed(name, network, case):
    """The best of a few cold designs each, taken in turn so that they share the machine's mood."""
    runs = [
        (in_paper_mode(case), "clarabel"),
        (in_paper_mode(case), "structured"),
        (case, "structured"),
    ]
    times_s = [
        [design_envelopes(network, *run).summary.design_s for run in runs] for _ in range(REPEATS)
    ]
    conic_s, paper_s, secure_s = map(min, zip(*times_s, strict=True))
    print(
        f"{name}: Clarabel {conic_s:.3f} s; paper mode {paper_s:.3f} s, {conic_s / paper_s:.1f} "
        f"times faster; default {secure_s:.3f} s, {conic_s / secure_s:.1f} times faster"
    )


def profile(name):
    """Each stage's share of a default design."""
    network, case = shared_case(name)
    profiler = cProfile.Profile()
    result = profiler.runcall(design_envelopes, network, case)
    spent_s = {
        (file.rsplit("/", 1)[-1], function): entry[3]
        for (file, _, function), entry in pstats.Stats(profiler).stats.items()
    }
    total_s = result.summary.design_s
    return ", ".join(f"{stage} {spent_s[key] / total_s:.0%}" for stage, key in STAGES.items())


def main():
    for name in ("eulv-0", "n9-p2", "n9-p4", "eulv-55"):
        speed(name, *shared_case(name))
    for name in ("n9-p4", "eulv-55", "n9-124"):
        stages, peak_mb = with_peak_memory(profile, name)
        print(f"{name}: {stages}; peak {peak_mb:.0f} MB")
    agreement()


if __name__ == "__main__":
    main()
