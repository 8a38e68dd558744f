"""The independent customers' part of the Newton system: blocks of at most five variables."""

import numpy as np

from solver_core.allocation.dense import add_gram, dense_part
from solver_core.allocation.programme import Programme
from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel


class CustomerBlocks:
    """All of them at once. `newton.Block` describes the methods."""

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self.columns = slice(0, programme.small_starts[-1])
        self._shared = dense_part(programme.transposed, self.columns, programme.shared_rows)

    def factorise(self, ratio: Reals, border: Reals, schur: Reals) -> None:
        programme = self._programme
        self._reduced = np.hstack([self._shared, border])
        self._factor = _factorise_small(
            *programme.sparse,
            ratio,
            programme.small_rows.stop,
            programme.small_starts,
            self._reduced,
        )
        add_gram(schur, self._reduced)

    def forward(self, right: Reals, weighed: Reals, outer: Reals) -> Reals:
        _substitute_small(self._factor, self._programme.small_starts, right, False)
        outer += right @ self._reduced
        return right

    def backward(self, half: Reals, outer: Reals) -> Reals:
        step: Reals = half - self._reduced @ outer
        _substitute_small(self._factor, self._programme.small_starts, step, True)
        return step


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
    factor = np.zeros((count, 5))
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
    """Solve `L y = values`, or `L' y = values` if `transposed`, in place for every block."""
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
