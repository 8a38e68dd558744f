"""A day of the European feeder's published profiles, with a warm start and without."""

import numpy as np

from benchmarks.measuring import SHARED, shared_case
from solver_core import Designer, design_envelopes
from tests.support.draws import KVAR_PER_KW

INTERVALS, REPEATS = 48, 3
LIMIT_SHARE = 0.1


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


def day_s(results):
    return sum(result.summary.design_s for result in results)


def main(names=("eulv-0", "eulv-16", "eulv-three-cohorts", "eulv-55")):
    """The best of a few days each way, taken in turn so that they share the machine's mood."""
    print("case: day carried / day cold; then the replays' largest differences")
    for name in names:
        network, case = shared_case(name)
        day, carried_s, cold_s = list(day_of(case)), np.inf, np.inf
        for _ in range(REPEATS):
            carried = list(map(Designer(network).design, day))
            cold = [design_envelopes(network, each) for each in day]
            carried_s, cold_s = min(carried_s, day_s(carried)), min(cold_s, day_s(cold))
        pairs = list(zip(carried, cold, strict=True))
        ranges = [abs(a.summary.range_kw / b.summary.range_kw - 1) for a, b in pairs]
        apart_kw = np.array([np.abs(limits_kw(a) - limits_kw(b)) for a, b in pairs])
        cold_kw = np.array([limits_kw(b) for _, b in pairs])
        beyond_kw = np.maximum(apart_kw - LIMIT_SHARE * cold_kw, 0).max(axis=(0, 2))
        is_box = np.array([e.cohort is not None for e in cold[0].customers])
        is_box = np.pad(is_box, (0, len(cold[0].cohorts)))
        print(
            f"{name}: {carried_s:.2f} s / {cold_s:.2f} s = {carried_s / cold_s:.2f}; range "
            f"{max(ranges):.1%}; past {LIMIT_SHARE:.0%}, a limit {beyond_kw[~is_box].max():.3f} kW "
            f"and a member's box {beyond_kw[is_box].max(initial=0):.3f} kW "
            f"(median {np.median(apart_kw):.3f} kW)"
        )


if __name__ == "__main__":
    main()
