"""The structured engine's Newton system, solved block by block.

    G' du = -dual        G dx - (D + diag(ratio)) du = -primal

Each customer and each cohort is eliminated on its own, which leaves a dense system no larger than
the shared rows. So the work grows in proportion to the customers and cohorts.
"""

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrs

from solver_core.allocation.dense import cholesky
from solver_core.allocation.programme import Ellipsoid, Programme
from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel


class _Cohort:
    """One ellipsoid's block of the normal equations."""

    def __init__(self, programme: Programme, ellipsoid: Ellipsoid) -> None:
        self.ellipsoid = ellipsoid
        columns, matrix = ellipsoid.columns, programme.matrix
        self._sparse = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int64),
            matrix.data,
        )
        dense = _dense_rows(programme, ellipsoid.norm_rows, columns)
        self._used = np.flatnonzero(dense.any(axis=0))
        self._norm_rows = np.asfortranarray(dense[:, self._used])

    def factorise(self, ratio: Reals, curvature: Reals) -> None:
        ellipsoid = self.ellipsoid
        spread = _spread(curvature, ellipsoid.axis, ellipsoid.length, ratio[ellipsoid.norm_rows])
        self.norm_factor = cholesky(spread.T)
        half = dtrsm(1.0, self.norm_factor, self._norm_rows, lower=1)
        normal = _normal_block(
            *self._sparse,
            ratio,
            ellipsoid.norm_rows.stop,
            ellipsoid.rows.stop,
            ellipsoid.columns.start,
            ellipsoid.columns.stop,
            dsyrk(1.0, half, trans=1, lower=1).T,
            self._used,
        )
        self.factor = cholesky(normal.T)


class NewtonSystem:
    """Set up once for a programme, factorised at each iteration, solved a few times for each."""

    def __init__(self, programme: Programme) -> None:
        self._programme, matrix = programme, programme.matrix
        self._transposed = matrix.T.tocsr()
        self._sparse = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int64),
            matrix.data,
        )
        self._local = programme.border.start
        shared = _dense_rows(programme, programme.shared_rows, slice(0, matrix.shape[1]))
        self._shared_count = len(shared)
        self._border_count = matrix.shape[1] - self._local
        self._shared_border = shared[:, self._local :]
        self._coupling = np.zeros((self._local, self._shared_count + self._border_count))
        self._coupling[:, : self._shared_count] = shared[:, : self._local].T
        self._cohorts = [_Cohort(programme, e) for e in programme.ellipsoids]
        self._border_rows = np.flatnonzero(
            np.abs(self._transposed[self._local :]).sum(axis=0)[: programme.shared_rows.start]
        )
        self._with_border = matrix[self._border_rows].T.tocsr()
        self._border_terms = self._with_border[self._local :].toarray().T

    def factorise(self, ratio: Reals, curvatures: list[Reals]) -> None:
        """`ratio` is slack over multiplier, and `curvatures` each ellipsoid's `D` over its axes."""
        programme, shared, local = self._programme, self._shared_count, self._local
        self._ratio, self._curvatures = ratio, curvatures
        border = self._with_border @ (self._border_terms / ratio[self._border_rows, None])
        self._coupling[:, shared:] = border[:local]
        reduced = self._coupling.copy()
        self._small = _factorise_small(
            *self._sparse, ratio, programme.small_rows.stop, programme.small_starts, reduced
        )
        for cohort, curvature in zip(self._cohorts, curvatures, strict=True):
            cohort.factorise(ratio, curvature)
            block = reduced[cohort.ellipsoid.columns].T
            dtrsm(1.0, cohort.factor, block, side=1, lower=1, trans_a=1, overwrite_b=1)
        self._reduced = reduced
        if not reduced.shape[1]:
            return
        schur = reduced.T @ reduced
        schur[np.arange(shared), np.arange(shared)] += ratio[programme.shared_rows]
        schur[:shared, shared:] -= self._shared_border
        schur[shared:, :shared] -= self._shared_border.T
        schur[shared:, shared:] -= border[local:]
        self._scale = 1 / np.sqrt(np.maximum(np.abs(schur.diagonal()), 1e-300))
        schur *= self._scale
        schur *= self._scale[:, None]
        self._schur = dgetrf(schur.T, overwrite_a=1)[:2]

    def solve(self, dual: Reals, primal: Reals, refinements: int) -> tuple[Reals, Reals]:
        """The steps in the variables and in the multipliers."""
        step, multiplier_step = self._solve_once(dual, primal)
        for _ in range(refinements):
            dual_left = dual + self._transposed @ multiplier_step
            primal_left = primal + self._programme.matrix @ step - self._give(multiplier_step)
            more, multipliers_more = self._solve_once(dual_left, primal_left)
            step, multiplier_step = step + more, multiplier_step + multipliers_more
        return step, multiplier_step

    def transposed_times(self, multipliers: Reals) -> Reals:
        product: Reals = self._transposed @ multipliers
        return product

    def _give(self, multiplier_step: Reals) -> Reals:
        """`(D + diag(ratio)) du`."""
        give = self._ratio * multiplier_step
        for ellipsoid, curvature in zip(self._programme.ellipsoids, self._curvatures, strict=True):
            shrinking = curvature @ ellipsoid.by_axis(multiplier_step)
            give[ellipsoid.norm_rows] += ellipsoid.length * shrinking[ellipsoid.axis]
        return give

    def _weigh(self, values: Reals) -> Reals:
        """`(D + diag(ratio))^-1 values`, on all but the shared rows."""
        weighed = values / self._ratio
        for cohort in self._cohorts:
            rows = cohort.ellipsoid.norm_rows
            weighed[rows] = dpotrs(cohort.norm_factor, values[rows], lower=1)[0]
        weighed[self._programme.shared_rows] = 0
        return weighed

    def _solve_once(self, dual: Reals, primal: Reals) -> tuple[Reals, Reals]:
        programme, shared, local = self._programme, self._shared_count, self._local
        step = -dual - self._transposed @ self._weigh(primal)
        self._substitute(step, transposed=False)
        outer = np.concatenate([primal[programme.shared_rows], -step[local:]])
        if len(outer):
            outer += step[:local] @ self._reduced
            outer = self._scale * dgetrs(*self._schur, self._scale * outer)[0]
            step[:local] -= self._reduced @ outer
        self._substitute(step, transposed=True)
        step[local:] = outer[shared:]
        multiplier_step = self._weigh(programme.matrix @ step + primal)
        multiplier_step[programme.shared_rows] = outer[:shared]
        return step, multiplier_step

    def _substitute(self, values: Reals, transposed: bool) -> None:
        _substitute_small(self._small, self._programme.small_starts, values, transposed)
        for cohort in self._cohorts:
            columns = cohort.ellipsoid.columns
            values[columns] = dtrsv(cohort.factor, values[columns], lower=1, trans=transposed)


def _dense_rows(programme: Programme, rows: slice, columns: slice) -> Reals:
    """A part of the matrix whose rows have nothing outside these columns."""
    matrix = programme.matrix
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    dense = np.zeros((len(starts) - 1, columns.stop - columns.start))
    row_of = np.repeat(np.arange(len(dense)), np.diff(starts))
    dense[row_of, matrix.indices[entries] - columns.start] = matrix.data[entries]
    return dense


@kernel("f8[:, ::1](f8[:, :], i8[::1], f8[::1], f8[::1])")
def _spread(curvature: Reals, axis: Indices, length: Reals, ratio: Reals) -> Reals:
    """The upper half of `D + diag(ratio)` over rows, from `D` over their axes."""
    spread = np.zeros((len(axis), len(axis)))
    for i in range(len(axis)):
        own = curvature[:, axis[i]]
        for j in range(i, len(axis)):
            spread[i, j] = length[i] * length[j] * own[axis[j]]
        spread[i, i] += ratio[i]
    return spread


@kernel("f8[:, ::1](i8[::1], i8[::1], f8[::1], f8[::1], i8, i8, i8, i8, f8[:, ::1], i8[::1])")
def _normal_block(
    starts: Indices,
    columns: Indices,
    values: Reals,
    ratio: Reals,
    first_row: int,
    end_row: int,
    first: int,
    end: int,
    norm_part: Reals,
    used: Indices,
) -> Reals:
    """The upper half of a cohort's `G' diag(1 / ratio) G`, plus the part from its norms."""
    normal = np.zeros((end - first, end - first))
    for i in range(len(used)):
        for j in range(i, len(used)):
            normal[used[i], used[j]] = norm_part[i, j]
    for row in range(first_row, end_row):
        for one in range(starts[row], starts[row + 1]):
            if columns[one] < end:
                weighed, i = values[one] / ratio[row], columns[one] - first
                for other in range(one, starts[row + 1]):
                    if columns[other] < end:
                        j = columns[other] - first
                        normal[min(i, j), max(i, j)] += weighed * values[other]
    return normal


@kernel("f8[:, ::1](i8[::1], i8[::1], f8[::1], f8[::1], i8, i8[::1], f8[:, ::1])")
def _factorise_small(
    starts: Indices,
    columns: Indices,
    values: Reals,
    ratio: Reals,
    row_count: int,
    block_starts: Indices,
    coupling: Reals,
) -> Reals:
    """Cholesky factors of the customers' blocks, which are then applied to `coupling` in place.

    `factor[i, k]` is the entry k places left of the diagonal in row i.
    """
    count = block_starts[-1]
    factor = np.zeros((count, 3))
    for row in range(row_count):
        for one in range(starts[row], starts[row + 1]):
            for other in range(starts[row], starts[row + 1]):
                i, j = columns[one], columns[other]
                if j <= i < count:
                    factor[i, i - j] += values[one] * values[other] / ratio[row]
    for block in range(len(block_starts) - 1):
        first = block_starts[block]
        for i in range(first, block_starts[block + 1]):
            diagonal = factor[i, 0]
            for j in range(first, i):
                for k in range(first, j):
                    factor[i, i - j] -= factor[i, i - k] * factor[j, j - k]
                factor[i, i - j] /= factor[j, 0]
                factor[i, 0] -= factor[i, i - j] ** 2
                for column in range(coupling.shape[1]):
                    coupling[i, column] -= factor[i, i - j] * coupling[j, column]
            factor[i, 0] = np.sqrt(max(factor[i, 0], 1e-15 * diagonal))
            for column in range(coupling.shape[1]):
                coupling[i, column] /= factor[i, 0]
    return factor


@kernel("void(f8[:, ::1], i8[::1], f8[::1], b1)")
def _substitute_small(
    factor: Reals, block_starts: Indices, values: Reals, transposed: bool
) -> None:
    for block in range(len(block_starts) - 1):
        first, end = block_starts[block], block_starts[block + 1]
        if transposed:
            for i in range(end - 1, first - 1, -1):
                for j in range(i + 1, end):
                    values[i] -= factor[j, j - i] * values[j]
                values[i] /= factor[i, 0]
        else:
            for i in range(first, end):
                for j in range(first, i):
                    values[i] -= factor[i, i - j] * values[j]
                values[i] /= factor[i, 0]
