"""Time and memory as feeders grow. This takes several minutes."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import SHARED, network_at, with_peak_memory
from solver_core import Case, design_envelopes
from solver_core.formats.case import CaseNetwork
from solver_core.readers.starting_case import starting_case
from tests.support.streets import NOMINAL_V, street_script

COHORT_SIZE = 20
CAPABILITY = {"max_export_kw": 5, "max_import_kw": 5, "max_inject_kvar": 2, "max_absorb_kvar": 2}


def design_street(count, coordinated_share):
    """Cohorts' members are scattered over the whole feeder, which is the hard way."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "street.dss")
        path.write_text(street_script(count, seed=1))
        network = network_at(path)
    rng = np.random.default_rng(0)
    customers = [
        {
            "id": name,
            "load_kw": rng.random(),
            "load_kvar": 0.15,
            "cohort": str(place // COHORT_SIZE) if place < coordinated_share * count else None,
            **CAPABILITY,
        }
        for name, place in zip(network.customer_ids, rng.permutation(count), strict=True)
    ]
    case = Case(network={"path": path.name, "nominal_voltage_v": NOMINAL_V}, customers=customers)
    return design_envelopes(network, case).summary


def design_8500_node():
    network = network_at(SHARED / "feeders" / "na-split-phase" / "8500-Node" / "Master-unbal.dss")
    result = design_envelopes(network, starting_case(network, CaseNetwork(path="x"), 5, 5)[0])
    return result.status, result.summary


def growth(coordinated_share):
    (small, _), (large, peak_mb) = (
        with_peak_memory(design_street, count, coordinated_share) for count in (100, 1000)
    )
    print(
        f"{coordinated_share:.0%} in cohorts of {COHORT_SIZE}: {small.design_s:.2f} s to "
        f"{large.design_s:.1f} s ({large.engine}), {large.design_s / small.design_s:.0f}-fold, "
        f"peak {peak_mb:.0f} MB",
        flush=True,
    )


def main():
    growth(1.0)
    growth(0.2)
    (status, summary), peak_mb = with_peak_memory(design_8500_node)
    print(f"8500-node: {status}, {summary.design_s:.0f} s, peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
