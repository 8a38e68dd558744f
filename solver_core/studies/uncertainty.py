"""Range against the size of the forecast error, its budget `gamma`, and the loading."""

from itertools import product

import numpy as np

from solver_core.studies.columns import add_gains, customer_rows, range_columns
from solver_core.studies.residual import residual_sets
from solver_core.studies.tables import Tables
from solver_core.studies.variants import with_loads, with_policy
from solver_core.studies.workbench import Workbench

# The paper's sweep. It bears only on the study's detail and speed.
LOADINGS = (0.5, 1.0, 2.0)
ERROR_SHARES = (0.1, 0.2, 0.3)
MOST_GAMMA, GAMMA_STEPS = 20, 5


def run(bench: Workbench) -> Tables:
    # A budget beyond the forecast's components, two a customer, changes nothing.
    gammas = np.linspace(0, min(MOST_GAMMA, 2 * len(bench.case.customers)), GAMMA_STEPS).tolist()
    extremes = (ERROR_SHARES[0], gammas[0]), (ERROR_SHARES[-1], gammas[-1])
    steps = list(product(LOADINGS, ERROR_SHARES, gammas, bench.options.modes))
    rows, customers = [], []
    for loading, error_share, gamma, mode in bench.track(steps):
        setting = {"mode": mode, "loading": loading, "error_share": error_share, "gamma": gamma}
        label = f"{mode} mode, loading {loading:g}, error {error_share:.0%}, gamma {gamma:g}"
        with bench.attempt(label):
            case = with_policy(with_loads(bench.case, loading, error_share), gamma=gamma)
            design = bench.design(case, mode)
            residual = residual_sets(design)
            rows.append(setting | range_columns(design, residual))
            if (error_share, gamma) in extremes:
                customers += customer_rows(setting, design, residual)
    add_gains(rows, ("mode", "loading"), gamma=0)
    return {"": rows, "customers": customers}
