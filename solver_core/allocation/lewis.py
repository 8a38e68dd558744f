"""The ellipsoid that is best for given multipliers, without a matrix variable.

`log det W - sum_l u_l ||W a_l||` is greatest where `W^-2 = M = sum_l (u_l / h_l) a_l a_l'` and
`h_l = ||W a_l||`. So `h` is the fixed point of `h_l = sqrt(a_l' M^-1 a_l)`: the l1 Lewis weights.
Here `a_l` are the ellipsoid's axes (see `programme`), and `u_l` the multipliers of their rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm, dtrsm
from scipy.linalg.lapack import dpotri, dtrtri

from solver_core.allocation.dense import cholesky
from solver_core.arrays import Reals
from solver_core.kernels import kernel

MAX_STEPS = 60  # Speed. Only a guard: a third of the error is left after each step
# Speed. The plain iteration contracts by one half; this power of its step contracts by one third.
OVER_RELAXATION = 4 / 3


@dataclass(frozen=True)
class Fit:
    """An ellipsoid near the fixed point."""

    shape: Reals  # (members, members) triangular, with `shape shape' = M^-1`
    images: Reals  # (members, axes) `shape' a_l`
    norms: Reals  # (axes,) their lengths: the true `||W a_l||`
    guess: Reals  # (axes,) the `h` that `M` was made from


def fit_ellipsoid(axes: Reals, multipliers: Reals, guess: Reals, tolerance: float) -> Fit:
    """Iterate from `guess` until no norm would change by more than `tolerance`, relatively."""
    columns = axes.T
    for _ in range(MAX_STEPS):
        factor = cholesky(dsyrk(1.0, columns * np.sqrt(multipliers / guess), lower=1))
        inverse = dtrtri(factor, lower=1, overwrite_c=1)[0]
        images = dtrmm(1.0, inverse, columns, lower=1)
        norms = np.sqrt(np.einsum("ij,ij->j", images, images))
        ratio = norms / guess
        if np.abs(ratio - 1).max() < tolerance:
            break
        guess = guess * ratio**OVER_RELAXATION
    return Fit(inverse.T, images, norms, guess)


@dataclass(frozen=True)
class Curvature:
    """`D = -dh/du = R (I - K)^-1 K R` over the axes, whole or as `root root'`.

    It is how the norms shrink as the multipliers grow. `R` is diagonal, `sqrt(h / u)`. `K` is half
    the elementwise square of a Gram matrix, so for `m` members its rank is at most `m (m + 1) / 2`.
    """

    whole: Reals | None = None  # (axes, axes)
    root: Reals | None = None  # (axes, pairs of members)

    def times(self, by_axis: Reals) -> Reals:
        if self.root is not None:
            return self.root @ (by_axis @ self.root)
        assert self.whole is not None
        return self.whole @ by_axis


def refine(fit: Fit, multipliers: Reals, as_root: bool) -> tuple[Fit, Curvature]:
    """The fixed point after one Newton step, and the curvature there."""
    norms = fit.norms
    scaled = fit.images * np.sqrt(np.sqrt(multipliers / fit.guess) / norms)
    outer = np.sqrt(norms / multipliers)
    if as_root:
        pairs = _pairs(np.ascontiguousarray(scaled))
        factor = cholesky(2 * np.eye(len(pairs)) - pairs @ pairs.T)
        root = dtrsm(1.0, factor, pairs.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        curvature = Curvature(root=root * outer[:, None])
    else:
        gram = dsyrk(1.0, scaled, trans=1, lower=1)
        gram *= gram
        gram *= -0.5
        gram.flat[:: len(gram) + 1] += 1
        inverse = dpotri(cholesky(gram), lower=1, overwrite_c=1)[0]
        inverse += inverse.T
        inverse.flat[:: len(gram) + 1] = inverse.diagonal() / 2 - 1
        inverse *= outer
        inverse *= outer[:, None]
        curvature = Curvature(whole=inverse)
    weights = np.sqrt(multipliers / fit.guess) * norms
    correction = curvature.times(weights * np.log(norms / fit.guess) / outer) / (outer * weights)
    return replace(fit, norms=norms * np.exp(correction)), curvature


@kernel("f8[:, ::1](f8[:, ::1])")
def _pairs(rows: Reals) -> Reals:
    """A product for each two rows, weighed so that their Gram matrix is the square of the rows'."""
    pairs, at = np.empty((len(rows) * (len(rows) + 1) // 2, rows.shape[1])), 0
    for first in range(len(rows)):
        for second in range(first + 1):
            weight = 1.0 if first == second else np.sqrt(2.0)
            for k in range(rows.shape[1]):
                pairs[at, k] = weight * rows[first, k] * rows[second, k]
            at += 1
    return pairs
