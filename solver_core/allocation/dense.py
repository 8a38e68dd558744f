"""Dense Cholesky factors that survive the near-singular end of an interior-point run."""

import numpy as np
from scipy.linalg.lapack import dpotrf

from solver_core.arrays import Reals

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
