"""Time and memory as feeders grow. This takes several minutes."""

from benchmarks.measuring import SHARED, generated_case, network_at, with_peak_memory
from solver_core import design_envelopes
from solver_core.formats.case import CaseNetwork
from solver_core.readers.starting_case import starting_case
from tests.solver.cases import without_ac


def design_street(count, coordinated_share):
    """The summaries of a default design, and of one with no proof. Short ones are repeated."""
    network, case = generated_case(count, coordinated_share)

    def best(case):
        runs = [design_envelopes(network, case).summary for _ in range(3 if count < 500 else 1)]
        return min(runs, key=lambda summary: summary.design_s)

    return best(case), best(without_ac(case))


def design_8500_node():
    network = network_at(SHARED / "feeders" / "na-split-phase" / "8500-Node" / "Master-unbal.dss")
    result = design_envelopes(network, starting_case(network, CaseNetwork(path="x"), 5, 5)[0])
    return result.status, result.summary


def growth(coordinated_share):
    (small, _), (large, peak_mb) = (
        with_peak_memory(design_street, count, coordinated_share) for count in (100, 1000)
    )
    print(f"{coordinated_share:.0%} in cohorts of 20, peak {peak_mb:.0f} MB")
    for mode, few, many in zip(("default", "ac_secure off"), small, large, strict=True):
        print(
            f"  {mode}: {few.design_s:.2f} s to {many.design_s:.1f} s ({many.engine}), "
            f"{many.design_s / few.design_s:.0f}-fold",
            flush=True,
        )


def main():
    growth(1.0)
    growth(0.2)
    (status, summary), peak_mb = with_peak_memory(design_8500_node)
    print(f"8500-node: {status}, {summary.design_s:.0f} s, peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
