"""How evenly the headroom is shared, and what that costs, against `sigma`."""

from itertools import product

import numpy as np

from solver_core.envelopes.metrics import gini, measure, participant_weights
from solver_core.formats.case import Case
from solver_core.studies.columns import customer_rows, range_columns
from solver_core.studies.designs import Design
from solver_core.studies.residual import Residual, residual_sets
from solver_core.studies.tables import Tables
from solver_core.studies.variants import with_cohort, with_sigma
from solver_core.studies.volume import log_volume
from solver_core.studies.workbench import Workbench

# The sweep, which bears only on the study's detail and speed.
SIGMAS = tuple(tenths / 10 for tenths in range(11))
SIGMAS_BY_CUSTOMER = (0.1, 0.3, 0.5)  # few enough to draw side by side
DRAWN_COHORTS = 3  # of 10, 20 and 30 customers


def run(bench: Workbench) -> Tables:
    cases = _cases(bench)
    rows, customers = [], []
    for sigma, cohorts, mode in bench.track(list(product(SIGMAS, cases, bench.options.modes))):
        with bench.attempt(f"{mode} mode, cohorts: {cohorts}, sigma {sigma:g}"):
            design = bench.design(with_sigma(cases[cohorts], sigma), mode)
            residual = residual_sets(design)
            weights = participant_weights(design.point.customers)
            figures = {
                "size_kw": envelope_size_kw(design, residual, bench.sampling_rng()),
                "gini_p": measure(design.point.customers, design.candidate.sets).gini_p,
                "gini_certificates": gini(residual.certified_kw.sum(axis=0), weights),
                "gini_residual": gini(residual.support_kw.sum(axis=0), weights),
            }
            setting = {"mode": mode, "cohorts": cohorts, "sigma": sigma}
            rows.append(setting | range_columns(design, residual) | figures)
            if cohorts == next(iter(cases)) and sigma in SIGMAS_BY_CUSTOMER:
                customers += customer_rows(setting, design, residual)
    return {"": rows, "customers": customers}


def envelope_size_kw(design: Design, residual: Residual, rng: np.random.Generator) -> float:
    """The side of a cube with the volume of all the boxes and residual polytopes together."""
    customers = design.point.customers
    flexible = customers.max_kw.max(axis=0) > 0
    boxed = customers.independent[flexible[customers.independent]]
    with np.errstate(divide="ignore"):  # one customer with no range leaves no volume
        logarithm = np.log(design.candidate.allocation.box_kw[:, boxed].sum(axis=0)).sum()
    for polytope in residual.polytopes.values():
        high, low = polytope.sides[0, ::2], -polytope.sides[1, ::2]
        logarithm += log_volume(polytope.normals[:, ::2], polytope.bounds, low, high, rng)
    return float(np.exp(logarithm / flexible.sum()))


def _cases(bench: Workbench) -> dict[str, Case]:
    """The case's own cohorts first, if it has any."""
    cases = {"case": bench.case} if any(c.cohort for c in bench.case.customers) else {}
    cases["none"] = with_cohort(bench.case, [])
    for size in bench.cohort_sizes(DRAWN_COHORTS):
        cases[f"{size} drawn"] = with_cohort(bench.case, bench.grouping(size))
    return cases
