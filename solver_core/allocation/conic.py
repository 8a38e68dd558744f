"""The reference engine: the same programme in cvxpy, solved by Clarabel.

`W` enters only through `W W'`, so its triangular factor stands in for it. That makes `log det W` a
sum of logarithms and needs no semidefinite cone, which is much the faster way to write it.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from solver_core.allocation.programme import Ellipsoid, Programme, Solution
from solver_core.errors import DesignError

# Speed. Clarabel sometimes stalls on exponential cones, and shorter steps then get it through.
STEP_FRACTIONS = (0.99, 0.9, 0.7)


def solve_conic(programme: Programme, tolerance: float, step_fraction: float) -> Solution:
    """The caller checks the answer, so "almost solved" is passed on like "solved"."""
    row_count, column_count = programme.matrix.shape
    x = cp.Variable(column_count)
    used = programme.matrix @ x
    objective, cones, factors = cp.Constant(0), [], []
    for ellipsoid in programme.ellipsoids:
        size, norms = ellipsoid.axes.shape[1], cp.Variable(len(ellipsoid.axes))
        rows, columns = np.tril_indices(size)
        factor = cp.Variable(len(rows))
        images = kron(csr_array(ellipsoid.axes), eye_array(size), format="csc")
        images = images[:, rows * size + columns] @ factor
        cones.append(cp.SOC(norms, cp.reshape(images, (size, norms.size), order="F"), axis=0))
        used = used + _placing(ellipsoid, row_count) @ norms
        objective = objective + cp.sum(cp.log(factor[np.flatnonzero(rows == columns)]))
        factors.append((size, factor))
    logs = np.flatnonzero(programme.log_weight)
    if len(logs):
        arguments = cp.Variable(len(logs))
        used = used + eye_array(row_count, format="csc")[:, logs] @ arguments
        objective = objective + programme.log_weight[logs] @ cp.log(arguments)
    limits = used <= programme.bound

    problem = cp.Problem(cp.Maximize(objective), [limits, *cones])
    accuracy = tolerance / 10
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(
                solver=cp.CLARABEL,
                tol_gap_abs=accuracy,
                tol_gap_rel=accuracy,
                tol_feas=accuracy,
                max_step_fraction=step_fraction,
                max_threads=1,
                accept_unknown=True,
            )
    except cp.SolverError as error:
        raise DesignError("Clarabel stopped without an answer") from error
    if x.value is None or limits.dual_value is None:
        raise DesignError(f"Clarabel stopped with the status {problem.status}")

    shapes = [np.zeros((size, size)) for size, _ in factors]
    for shape, (size, factor) in zip(shapes, factors, strict=True):
        shape[np.tril_indices(size)] = factor.value
    return Solution(x.value, shapes, np.maximum(limits.dual_value, 1e-300))


def _placing(ellipsoid: Ellipsoid, row_count: int) -> csr_array:
    """From the norms along the axes to the programme's rows."""
    rows = np.arange(ellipsoid.norm_rows.start, ellipsoid.norm_rows.stop)
    shape = (row_count, len(ellipsoid.axes))
    return csr_array((ellipsoid.length, (rows, ellipsoid.axis)), shape=shape)
