"""A cohort's part of the Newton system, in two equivalent forms. `newton.Block` has the methods.

With `r` rows and `m` members, the *wide* form takes some `r^3` operations and the *tall* form some
`r (m^2 / 2)^2`. So a large cohort takes the first, and a small one on a large feeder the second.
"""

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv

from solver_core.allocation.dense import add_gram, cholesky, dense_part
from solver_core.allocation.lewis import Curvature
from solver_core.allocation.programme import Ellipsoid, Programme
from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel


def cohort_block(programme: Programme, ellipsoid: Ellipsoid) -> "WideCohort | TallCohort":
    """Whichever form has the smaller matrix to factorise."""
    members, rows = ellipsoid.axes.shape[1], len(ellipsoid.axis)
    columns = ellipsoid.columns.stop - ellipsoid.columns.start
    tall_size = columns - ellipsoid.budgets + members * (members + 1) // 2
    is_tall = tall_size < 0.9 * max(rows, columns)
    return (TallCohort if is_tall else WideCohort)(programme, ellipsoid)


class WideCohort:
    """Factorises `D + diag(ratio)` over the rows, then the normal matrix over all the variables."""

    curvature: Curvature

    def __init__(self, programme: Programme, ellipsoid: Ellipsoid) -> None:
        self._programme, self.ellipsoid, self.columns = programme, ellipsoid, ellipsoid.columns
        norm_rows = dense_part(programme.matrix, ellipsoid.norm_rows, self.columns)
        self._used = np.flatnonzero(norm_rows.any(axis=0))
        self._norm_rows = np.asfortranarray(norm_rows[:, self._used])
        self._shared = dense_part(programme.transposed, self.columns, programme.shared_rows)

    def factorise(self, ratio: Reals, border: Reals, schur: Reals) -> None:
        ellipsoid, whole = self.ellipsoid, self.curvature.whole
        assert whole is not None
        spread = _spread(whole, ellipsoid.axis, ellipsoid.length, ratio[ellipsoid.norm_rows])
        self._norm_factor = cholesky(spread.T)
        half = dtrsm(1.0, self._norm_factor, self._norm_rows, lower=1)
        normal = np.zeros((len(border), len(border)))
        _place(dsyrk(1.0, half, trans=1, lower=1).T, self._used, normal)
        plain = (ellipsoid.norm_rows.stop, ellipsoid.rows.stop, self.columns.start, len(normal))
        _add_rows(*self._programme.sparse, ratio, *plain, normal, np.empty((0, len(normal) + 1)))
        self._factor = cholesky(normal.T)
        self._reduced = _reduce(self._factor, np.hstack([self._shared, border]))
        add_gram(schur, self._reduced)

    def weigh(self, values: Reals, weighed: Reals, after_step: bool) -> None:
        """Put `(D + diag(ratio))^-1 values` on this block's rows with a norm."""
        rows = self.ellipsoid.norm_rows
        half = dtrsv(self._norm_factor, values[rows], lower=1)
        weighed[rows] = dtrsv(self._norm_factor, half, lower=1, trans=1)

    def forward(self, right: Reals, weighed: Reals, outer: Reals) -> Reals:
        half: Reals = dtrsv(self._factor, right, lower=1)
        outer += half @ self._reduced
        return half

    def backward(self, half: Reals, outer: Reals) -> Reals:
        step: Reals = dtrsv(self._factor, half - self._reduced @ outer, lower=1, trans=1)
        return step


class TallCohort:
    """With `D = root root'`, adds a variable for each column of `root`, so `D` is never formed.

    No row has two budgets, so their part of the normal matrix is diagonal, and is eliminated first.
    """

    curvature: Curvature

    def __init__(self, programme: Programme, ellipsoid: Ellipsoid) -> None:
        self._programme, self.ellipsoid, self.columns = programme, ellipsoid, ellipsoid.columns
        own = slice(self.columns.start, self.columns.stop - ellipsoid.budgets)
        self._own_count = own.stop - own.start
        self._norm_rows = dense_part(programme.matrix, ellipsoid.norm_rows, own)
        self._shared = dense_part(programme.transposed, own, programme.shared_rows)
        budgets = slice(own.stop, self.columns.stop)
        self._norm_row, self._in_norm_row = _only_entries(programme, budgets, ellipsoid.norm_rows)
        self._shared_row, self._in_shared = _only_entries(programme, budgets, programme.shared_rows)

    def factorise(self, ratio: Reals, border: Reals, schur: Reals) -> None:
        ellipsoid, own, root = self.ellipsoid, self._own_count, self.curvature.root
        assert root is not None
        self._ratio = ratio[ellipsoid.norm_rows]
        self._root = root[ellipsoid.axis] * ellipsoid.length[:, None]
        weighed_root = self._root / self._ratio[:, None]
        size = own + root.shape[1]
        normal, budgets = np.zeros((size, size)), np.zeros((ellipsoid.budgets, size + 1))
        rows = (ellipsoid.rows.start, ellipsoid.rows.stop, self.columns.start, own)
        _add_rows(*self._programme.sparse, ratio, *rows, normal, budgets)
        normal[:own, own:] = self._norm_rows.T @ weighed_root
        half_root = self._root / np.sqrt(self._ratio)[:, None]
        normal[own:, own:] = np.eye(size - own) + half_root.T @ half_root
        budgets[:, own:size] = weighed_root[self._norm_row] * self._in_norm_row[:, None]

        self._diagonal = np.sqrt(budgets[:, size])
        self._below = budgets[:, :size] / self._diagonal[:, None]
        add_gram(normal, self._below, sign=-1.0)
        self._factor = cholesky(normal.T)
        self._budget_coupling = self._in_shared / self._diagonal
        coupling = np.zeros((len(schur), size))
        coupling[self._shared_row] = self._below * -self._budget_coupling[:, None]
        coupling[:, :own] += np.hstack([self._shared, border[:own]]).T
        self._reduced = _reduce(self._factor, np.ascontiguousarray(coupling.T))
        add_gram(schur, self._reduced)
        schur[self._shared_row, self._shared_row] += self._budget_coupling**2

    def weigh(self, values: Reals, weighed: Reals, after_step: bool) -> None:
        """As `WideCohort.weigh`, where the added variables' step accounts for `D`."""
        if after_step:
            weighed[self.ellipsoid.norm_rows] += self._root @ self._added_step / self._ratio

    def forward(self, right: Reals, weighed: Reals, outer: Reals) -> Reals:
        first = right[self._own_count :] / self._diagonal
        added = -weighed[self.ellipsoid.norm_rows] @ self._root
        rest = np.concatenate([right[: self._own_count], added]) - first @ self._below
        rest = dtrsv(self._factor, rest, lower=1)
        outer += rest @ self._reduced
        outer[self._shared_row] += first * self._budget_coupling
        return np.concatenate([first, rest])

    def backward(self, half: Reals, outer: Reals) -> Reals:
        first, rest = half[: len(self._diagonal)], half[len(self._diagonal) :]
        rest = dtrsv(self._factor, rest - self._reduced @ outer, lower=1, trans=1)
        first = first - self._budget_coupling * outer[self._shared_row] - self._below @ rest
        self._added_step = rest[self._own_count :]
        return np.concatenate([rest[: self._own_count], first / self._diagonal])


def _reduce(factor: Reals, coupling: Reals) -> Reals:
    """`factor^-1 coupling`, in place."""
    if coupling.size:
        dtrsm(1.0, factor, coupling.T, side=1, lower=1, trans_a=1, overwrite_b=1)
    return coupling


def _only_entries(programme: Programme, columns: slice, rows: slice) -> tuple[Indices, Reals]:
    """Where among these rows each column has its one entry, and that entry."""
    transposed = programme.transposed
    entries = slice(transposed.indptr[columns.start], transposed.indptr[columns.stop])
    row, value = transposed.indices[entries], transposed.data[entries]
    inside = (row >= rows.start) & (row < rows.stop)
    return row[inside] - rows.start, value[inside]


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


@kernel("void(f8[:, ::1], i8[::1], f8[:, ::1])")
def _place(part: Reals, used: Indices, normal: Reals) -> None:
    for i in range(len(used)):
        for j in range(i, len(used)):
            normal[used[i], used[j]] = part[i, j]


@kernel("void(i8[::1], i8[::1], f8[::1], f8[::1], i8, i8, i8, i8, f8[:, ::1], f8[:, ::1])")
def _add_rows(
    starts: Indices,
    columns: Indices,
    values: Reals,
    ratio: Reals,
    first_row: int,
    end_row: int,
    first_column: int,
    size: int,
    normal: Reals,
    budgets: Reals,
) -> None:
    """Add these rows' `G' diag(1 / ratio) G` over `size` columns to the upper half of `normal`.

    The columns after those get a row of `budgets` each, with their diagonal entry last.
    """
    for row in range(first_row, end_row):
        for one in range(starts[row], starts[row + 1]):
            weighed, i = values[one] / ratio[row], columns[one] - first_column
            for other in range(np.uint64(one), np.uint64(starts[row + 1])):
                j = columns[other] - first_column
                low, high = min(i, j), max(i, j)
                if high < size:
                    normal[np.uint64(low), np.uint64(high)] += weighed * values[other]
                elif high < size + len(budgets):
                    budgets[high - size, low if low < size else -1] += weighed * values[other]
