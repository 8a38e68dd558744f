"""Seeded random cases on any network."""

import numpy as np

from solver_core import Case

KVAR_PER_KW = 0.3287  # 0.95 power factor
AUSTRALIA_A = [(207, 0.44), (220, 0), (240, 0), (258, -0.6)]  # volts, and shares of the rating


def draw_case(customer_ids, settings, seed, most_members=20):
    """Loads, capabilities, cohorts, fairness, forecast error and source voltage, all at random.

    `settings` is the case's `network`, without `source_pu`.
    """
    rng = np.random.default_rng(seed)
    count = len(customer_ids)
    peak_kw = rng.choice([0.5, 1.0, 1.0, 2.0])
    lowest_kw = rng.choice([0.0, 0.0, -peak_kw])
    error_share = rng.choice([0.0, 0.0, 0.1, 0.3])
    solar_share, circle_share, firm_share = rng.choice([0.0, 0.0, 0.5], 3)
    cohorts = np.full(count, None)
    free = list(rng.permutation(count))
    for name in "abc"[: rng.integers(4)]:
        for _ in range(rng.integers(1, max(min(most_members, count // 3), 1) + 1)):
            if free:
                cohorts[free.pop()] = name

    customers = []
    for name, cohort in zip(customer_ids, cohorts, strict=True):
        load_kw = round(rng.uniform(lowest_kw, peak_kw), 3)
        size_kw = float(rng.choice([0, 3, 5, 7]))
        is_solar = rng.random() < solar_share
        kvar = 0.0 if is_solar or not size_kw else 2.0
        customers.append(
            {
                "id": name,
                "load_kw": load_kw,
                "load_kvar": round(KVAR_PER_KW * abs(load_kw), 3),
                "load_error_kw": error_share * abs(load_kw),
                "load_error_kvar": error_share * KVAR_PER_KW * abs(load_kw),
                "max_export_kw": size_kw,
                "max_import_kw": 0.0 if is_solar else size_kw,
                "max_inject_kvar": kvar,
                "max_absorb_kvar": kvar,
                "rating_kva": size_kw if size_kw and rng.random() < circle_share else None,
                "firm_export_kw": 0.5 * (rng.random() < firm_share),
                "cohort": cohort,
            }
        )
    sigmas = [0.0, 0.1, 0.35, 0.35, 0.7, 1.0]
    return Case(
        network={**settings, "source_pu": round(rng.uniform(0.97, 1.05), 3)},
        policy={
            "sigma_export": rng.choice(sigmas),
            "sigma_import": rng.choice(sigmas),
            "gamma": rng.choice([0.0, 2.5, count / 4, 2 * count]),
        },
        customers=customers,
    )


def with_curves_and_band(case, seed):
    """Half of the draws get AS/NZS 4777.2's curve on some or all inverters, and half a band."""
    rng, per_v = np.random.default_rng([seed, 1]), case.network.nominal_voltage_v / 230
    share, is_trusted = rng.choice([0, 0, 0.5, 1]), bool(rng.integers(2))
    band = {"source_error_pu": float(rng.choice([0, 0, 0.005, 0.01]))}
    customers = list(case.customers)
    for number in np.flatnonzero(rng.random(len(customers)) < share):
        kva = customers[number].max_export_kw
        curve = [(volts * per_v, part * kva) for volts, part in AUSTRALIA_A]
        update = {"volt_var": curve, "volt_var_trusted": is_trusted}
        customers[number] = customers[number].model_copy(update=update)
    network = case.network.model_copy(update=band)
    return case.model_copy(update={"customers": customers, "network": network})
