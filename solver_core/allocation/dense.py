"""Dense blocks of a sparse matrix, and Cholesky factors that survive a near-singular one."""

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array

from solver_core.arrays import Reals

# Speed. Shares of the diagonal to add, least first. A larger one makes the Newton step less exact,
# but a factorisation that fails hands the whole problem to the slower engine.
_REGULARISATIONS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6)


def cholesky(lower_half: Reals) -> Reals:
    """The lower factor, with the diagonal raised as little as it takes to find one."""
    diagonal = lower_half.diagonal().copy()
    for regularisation in _REGULARISATIONS:
        if regularisation:
            lower_half.flat[:: len(diagonal) + 1] = diagonal * (1 + regularisation)
        factor, failed_at = dpotrf(lower_half, lower=1, clean=1)
        if not failed_at:
            lower: Reals = factor
            return lower
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def add_gram(total: Reals, rows: Reals, sign: float = 1.0) -> None:
    """Add `sign rows' rows` to the upper half of `total`, in place."""
    if rows.size:
        dsyrk(sign, rows.T, beta=1.0, c=total.T, lower=1, overwrite_c=1)


def dense_part(matrix: csr_array, rows: slice, columns: slice) -> Reals:
    """`matrix[rows, columns].toarray()`, without the cost of making a sparse matrix on the way."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    row, column = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), matrix.indices[entries]
    inside = (column >= columns.start) & (column < columns.stop)
    dense = np.zeros((len(starts) - 1, columns.stop - columns.start))
    dense[row[inside], column[inside] - columns.start] = matrix.data[entries][inside]
    return dense
