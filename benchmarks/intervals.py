"""A day of the European feeder's published profiles, with a head start and without."""

import numpy as np

from benchmarks.measuring import SHARED, shared_case
from solver_core import Designer, design_envelopes
from tests.support.draws import KVAR_PER_KW

INTERVALS = 48


def day_of(case):
    """The case with each half hour's mean load."""
    folder = SHARED / "feeders" / "eulv" / "Daily_1min_100profiles"
    loads_kw = [
        np.loadtxt(folder / f"load_profile_{customer.id.removeprefix('load')}.txt")
        .reshape(INTERVALS, -1)
        .mean(axis=1)
        for customer in case.customers
    ]
    for interval_kw in np.transpose(loads_kw).tolist():
        customers = [
            customer.model_copy(update={"load_kw": kw, "load_kvar": KVAR_PER_KW * kw})
            for customer, kw in zip(case.customers, interval_kw, strict=True)
        ]
        yield case.model_copy(update={"customers": customers})


def limits_kw(result):
    return np.array([[e.export_kw, e.import_kw] for e in (*result.customers, *result.cohorts)])


def main(names=("eulv-0", "eulv-16", "eulv-three-cohorts")):
    print("case: day carried / day cold; then the replays' largest differences")
    for name in names:
        network, case = shared_case(name)
        designer = Designer(network)
        pairs = [(designer.design(c), design_envelopes(network, c)) for c in day_of(case)]
        carried_s, cold_s = (
            sum(r.summary.design_s for r in day) for day in zip(*pairs, strict=True)
        )
        ranges = [abs(a.summary.range_kw / b.summary.range_kw - 1) for a, b in pairs]
        apart_kw = np.array([np.abs(limits_kw(a) - limits_kw(b)) for a, b in pairs])
        cold_kw = np.array([limits_kw(b) for _, b in pairs])
        beyond = np.maximum(apart_kw - 0.05, 0) / np.maximum(cold_kw, 1e-9)
        print(
            f"{name}: {carried_s:.2f} s / {cold_s:.2f} s = {carried_s / cold_s:.2f}; range "
            f"{max(ranges):.1%}, a limit 0.05 kW + {beyond.max():.1%} "
            f"(median {np.median(apart_kw):.3f} kW)"
        )


if __name__ == "__main__":
    main()
