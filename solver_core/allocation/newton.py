"""The structured engine's Newton system, solved block by block.

    G' du = -dual        G dx - (D + diag(ratio)) du = -primal

`dx` and `du` are the steps in the variables and the multipliers, and `dual` and `primal` the
residuals. `ratio` is each row's slack over its multiplier, and `D` is how the ellipsoids' norms
shrink as the multipliers grow (`lewis.Curvature`).

Each customer and each cohort is eliminated on its own, much as in Kron reduction. That leaves a
dense system, the Schur complement, with an unknown for each shared row and each border column.
"""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from solver_core.allocation.cohort_blocks import TallCohort, cohort_block
from solver_core.allocation.customer_blocks import CustomerBlocks
from solver_core.allocation.dense import dense_part
from solver_core.allocation.lewis import Curvature
from solver_core.allocation.programme import Programme
from solver_core.arrays import Reals
from solver_core.kernels import kernel


class Block(Protocol):
    """Variables with normal matrix `L L'`, coupled by `C` to the shared rows and the border."""

    columns: slice

    def factorise(self, ratio: Reals, border: Reals, schur: Reals) -> None:
        """Find `L`, and add `C' (L L')^-1 C` to `schur`'s upper half.

        `border` holds the last columns of `C`, which change with `ratio`.
        """

    def forward(self, right: Reals, weighed: Reals, outer: Reals) -> Reals:
        """Return `half = L^-1 right`, and add `(L^-1 C)' half` to `outer`."""

    def backward(self, half: Reals, outer: Reals) -> Reals:
        """Return the block's step, `L'^-1 (half - L^-1 C outer)`."""


class NewtonSystem:
    """Set up once for a programme, factorised at each iteration, solved a few times for each."""

    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        self._cohorts = [cohort_block(programme, e) for e in programme.ellipsoids]
        self._blocks: list[Block] = [CustomerBlocks(programme), *self._cohorts]
        self.wants_root = [isinstance(cohort, TallCohort) for cohort in self._cohorts]
        border = dense_part(programme.transposed, programme.border, slice(0, len(programme.bound)))
        self._shared_border = border[:, programme.shared_rows].T
        self._local_border = border.copy()
        self._local_border[:, programme.shared_rows] = 0

    def factorise(self, ratio: Reals, curvatures: list[Curvature]) -> None:
        """`ratio` is slack over multiplier, and `curvatures` each ellipsoid's `D`."""
        programme, shared = self.programme, len(self._shared_border)
        self._ratio = ratio
        for cohort, curvature in zip(self._cohorts, curvatures, strict=True):
            cohort.curvature = curvature
        border = np.empty((len(programme.start), len(self._local_border)))
        for k, column in enumerate(self._local_border):
            border[:, k] = programme.on_columns(column / ratio)
        size = shared + border.shape[1]
        schur = np.zeros((size, size))
        for block in self._blocks:
            block.factorise(ratio, border[block.columns], schur)
        schur.ravel()[: shared * (size + 1) : size + 1] += ratio[programme.shared_rows]
        schur[:shared, shared:] -= self._shared_border
        schur[shared:, shared:] -= border[programme.border]
        self._scale = _mirror_and_scale(schur)
        self._schur = dgetrf(schur.T, overwrite_a=1)[:2] if size else ()

    def solve(self, dual: Reals, primal: Reals, refinements: int) -> tuple[Reals, Reals]:
        """`dx` and `du`, after so many rounds of iterative refinement."""
        programme = self.programme
        step, multiplier_step = self._solve_once(dual, primal)
        for _ in range(refinements):
            dual_left = dual + programme.on_columns(multiplier_step)
            primal_left = primal + programme.on_rows(step) - self._ratio * multiplier_step
            for cohort in self._cohorts:
                ellipsoid = cohort.ellipsoid
                shrinking = cohort.curvature.times(ellipsoid.by_axis(multiplier_step))
                primal_left[ellipsoid.norm_rows] -= ellipsoid.length * shrinking[ellipsoid.axis]
            more, multipliers_more = self._solve_once(dual_left, primal_left)
            step, multiplier_step = step + more, multiplier_step + multipliers_more
        return step, multiplier_step

    def _solve_once(self, dual: Reals, primal: Reals) -> tuple[Reals, Reals]:
        """Eliminate the blocks, solve the Schur complement for `outer`, and substitute back."""
        programme, shared = self.programme, len(self._shared_border)
        weighed = primal / self._ratio
        weighed[programme.shared_rows] = 0
        for cohort in self._cohorts:
            cohort.weigh(primal, weighed, after_step=False)
        step = -dual - programme.on_columns(weighed)
        outer = np.concatenate([primal[programme.shared_rows], -step[programme.border]])
        halves = [block.forward(step[block.columns], weighed, outer) for block in self._blocks]
        if len(outer):
            outer = self._scale * dgetrs(*self._schur, self._scale * outer)[0]
        for block, half in zip(self._blocks, halves, strict=True):
            step[block.columns] = block.backward(half, outer)
        step[programme.border] = outer[shared:]

        moved = programme.on_rows(step) + primal
        multiplier_step = moved / self._ratio
        for cohort in self._cohorts:
            cohort.weigh(moved, multiplier_step, after_step=True)
        multiplier_step[programme.shared_rows] = outer[:shared]
        return step, multiplier_step


@kernel("f8[::1](f8[:, ::1])")
def _mirror_and_scale(upper_half: Reals) -> Reals:
    """Make the matrix whole, with a diagonal of size one. Returns each row's and column's scale."""
    scale = np.empty(len(upper_half))
    for i in range(len(scale)):
        scale[i] = 1 / np.sqrt(max(abs(upper_half[i, i]), 1e-300))
        for j in range(i + 1):
            upper_half[i, j] = upper_half[j, i] = upper_half[j, i] * scale[i] * scale[j]
    return scale
