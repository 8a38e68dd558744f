"""Leeway's own simplex against HiGHS, on the linear programmes that a design's proof solves.

HiGHS is used at its best: one model for each polytope, kept warm, with only the costs changed and
the directions in the same order. The faster of its primal and dual methods counts. It is timed for
solving alone, while Leeway's time includes ordering the directions and working out the bounds.
"""

import time
from unittest.mock import patch

import highspy
import numpy as np
from scipy.sparse import csr_array

from benchmarks.measuring import shared_case
from solver_core import design_envelopes
from solver_core.arrays import as_pairs
from solver_core.envelopes.support import support_bounds
from solver_core.kernels import one_blas_thread
from solver_core.limits.clustering import nearest_first
from solver_core.proof import bound

CASES = ("eulv-16", "eulv-55", "n9-p4")
REPEATS = 2
HIGHS_STRATEGIES = {"dual": 1, "primal": 4}


def proof_programmes(network, case):
    """Each polytope that the proof bounds, with the directions that it asks for."""
    programmes = []

    def recorded(polytope, directions):
        programmes.append((polytope, directions.copy()))
        return support_bounds(polytope, directions)

    with patch.object(bound, "support_bounds", recorded):
        design_envelopes(network, case)
    return programmes


def by_simplex(programmes):
    """The seconds taken, and every programme's optimum."""
    started_s = time.perf_counter()
    supports = [support_bounds(*programme) for programme in programmes]
    return time.perf_counter() - started_s, np.concatenate(supports)


def highs_model(polytope, strategy):
    model, matrix, bounds = highspy.Highs(), csr_array(polytope.normals), polytope.bounds
    model.silent()
    model.setOptionValue("presolve", "off")
    model.setOptionValue("simplex_strategy", strategy)
    model.addVars(matrix.shape[1], -polytope.sides[1], polytope.sides[0])
    free = np.full(len(bounds), -np.inf)
    model.addRows(len(free), free, bounds, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    return model


def by_highs(programmes, strategy):
    """As `by_simplex`. A programme that HiGHS doesn't solve has NaN for its optimum."""
    models, spent_s, supports = {}, 0.0, []
    for polytope, directions in programmes:
        if id(polytope) not in models:
            models[id(polytope)] = highs_model(polytope, strategy)
        model, costs = models[id(polytope)], as_pairs(directions)
        columns, optima = np.arange(costs.shape[1], dtype=np.int32), np.full(len(costs), np.nan)
        for k in nearest_first(costs):
            scale = np.abs(costs[k]).max() or 1
            scaled = -costs[k] / scale
            started_s = time.perf_counter()
            model.changeColsCost(len(columns), columns, scaled)
            model.run()
            spent_s += time.perf_counter() - started_s
            if model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                optima[k] = -scale * model.getObjectiveValue()
        supports.append(optima)
    return spent_s, np.concatenate(supports)


def compare(name):
    network, case = shared_case(name)
    programmes = proof_programmes(network, case)
    design_s = min(design_envelopes(network, case).summary.design_s for _ in range(REPEATS))
    with one_blas_thread():
        ours_s, ours = min((by_simplex(programmes) for _ in range(REPEATS)), key=lambda run: run[0])
        runs = {method: by_highs(programmes, number) for method, number in HIGHS_STRATEGIES.items()}
    method = min(runs, key=lambda method: runs[method][0])
    highs_s, theirs = runs[method]
    with_highs_s = design_s - ours_s + highs_s
    facets, columns = max(polytope.normals.shape for polytope, _ in programmes)
    print(
        f"{name}: {len(ours):,} programmes of up to {facets} facets on {columns} variables. "
        f"Leeway takes {ours_s:.3f} s, {ours_s / design_s:.0%} of a design of {design_s:.3f} s. "
        f"HiGHS ({method}) takes {highs_s / ours_s:.1f} times as long, which would be "
        f"{highs_s / with_highs_s:.0%} of a design {with_highs_s / design_s:.1f} times as long. "
        f"The optima agree to {np.nanmax(np.abs(ours - theirs)) / np.abs(ours).max():.0e} of the "
        f"largest, and HiGHS left {np.isnan(theirs).sum()} unsolved.",
        flush=True,
    )


if __name__ == "__main__":
    for name in CASES:
        compare(name)
