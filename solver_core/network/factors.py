"""The factorised admittance matrix, solved for many current injections at once.

The batched triangular solves are ours: SuperLU's take one right-hand side at a time, and can't
skip the nodes that a customer's current never reaches on its way to the source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.errors import DesignError
from solver_core.kernels import kernel

BATCH = 32  # Speed. So many right-hand sides fill the vector units, and still fit the cache
_Sparse = tuple[Indices, Indices, Complexes]
_SPARSE = "Tuple((i8[::1], i8[::1], c16[::1]))"


@dataclass(frozen=True)
class Factors:
    """`Y = Pr' L U Pc'`, with `L` stored by columns and `U` by rows."""

    lower: _Sparse
    upper: _Sparse
    row_order: Indices
    column_order: Indices
    whole: SuperLU

    def solve(self, injected_a: Complexes) -> Complexes:
        """(nodes, a few) `Y^-1 injected_a`."""
        volts: Complexes = self.whole.solve(injected_a)
        return volts

    def respond(self, reading: csr_array, injected_a: csr_array) -> Complexes:
        """`reading Y^-1 injected_a'`: (readings, injections), each a row over the nodes."""
        return self._respond(reading, injected_a, is_summed=False)

    def total_response(self, reading: csr_array, injected_a: csr_array) -> Reals:
        """(readings,) at least the sum of `respond`'s magnitudes, which needn't fit in memory."""
        return self._respond(reading, injected_a, is_summed=True)[:, 0].real

    def _respond(self, reading: csr_array, injected_a: csr_array, is_summed: bool) -> Complexes:
        response = np.zeros((reading.shape[0], 1 if is_summed else injected_a.shape[0]), complex)
        injected, read = _parts(injected_a, self.row_order), _parts(reading, self.column_order)
        _respond(self.lower, self.upper, injected, read, response, is_summed)
        return response


def factorise_admittance(admittance_s: csc_array) -> Factors:
    try:
        factors = splu(
            admittance_s,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.1,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise DesignError(
            "the network's admittance matrix is singular: a part of it has no path to earth"
        ) from error
    lower, upper = _parts(factors.L), _parts(factors.U.tocsr())
    return Factors(lower, upper, factors.perm_r, factors.perm_c, factors)


def _parts(matrix: csr_array | csc_array, order: Indices | None = None) -> _Sparse:
    indices = matrix.indices if order is None else order[matrix.indices]
    return matrix.indptr.astype(np.int64), indices.astype(np.int64), matrix.data.astype(complex)


@kernel()
def _add_times(targets: Reals, target: int, value: complex, sources: Reals, source: int) -> None:
    """A row holds a batch's real parts, and the next its imaginary parts."""
    for k in range(targets.shape[1]):
        real, imag = sources[2 * source, k], sources[2 * source + 1, k]
        targets[2 * target, k] += value.real * real - value.imag * imag
        targets[2 * target + 1, k] += value.real * imag + value.imag * real


@kernel()
def _clear(rows: Reals, row: int) -> None:
    for k in range(rows.shape[1]):
        rows[2 * row, k] = rows[2 * row + 1, k] = 0.0


@kernel()
def _needed(upper: _Sparse, reading: _Sparse) -> Indices:
    """The nodes that are read and those that they are worked out from, last first."""
    starts, nodes, _ = upper
    needed = np.zeros(len(starts) - 1, dtype=np.bool_)
    for node in reading[1]:
        needed[node] = True
    for node in range(len(needed)):
        for entry in range(starts[node], starts[node + 1] if needed[node] else 0):
            needed[nodes[entry]] = True
    return np.flatnonzero(needed)[::-1]


@kernel(f"void({_SPARSE}, {_SPARSE}, {_SPARSE}, {_SPARSE}, c16[:, ::1], b1)")
def _respond(
    lower: _Sparse,
    upper: _Sparse,
    injected: _Sparse,
    reading: _Sparse,
    response: Complexes,
    is_summed: bool,
) -> None:
    size, injections = len(lower[0]) - 1, len(injected[0]) - 1
    batch = min(BATCH, injections)
    work, total = np.empty((2 * size, batch)), np.empty((2, batch))
    needed = _needed(upper, reading)
    for first in range(0, injections, BATCH):
        count = min(BATCH, injections - first)
        reached = np.zeros(size, dtype=np.bool_)
        starts, nodes, values = injected
        for k in range(count):
            for entry in range(starts[first + k], starts[first + k + 1]):
                if not reached[nodes[entry]]:
                    reached[nodes[entry]] = True
                    _clear(work, nodes[entry])
                work[2 * nodes[entry], k] += values[entry].real
                work[2 * nodes[entry] + 1, k] += values[entry].imag
        starts, nodes, values = lower
        for node in range(size):
            for entry in range(starts[node], starts[node + 1] if reached[node] else 0):
                if not reached[nodes[entry]]:
                    reached[nodes[entry]] = True
                    _clear(work, nodes[entry])
                if nodes[entry] != node:
                    _add_times(work, nodes[entry], -values[entry], work, node)
        starts, nodes, values = upper
        for node in needed:
            diagonal = 1 + 0j
            _clear(total, 0)
            if reached[node]:
                _add_times(total, 0, 1 + 0j, work, node)
            for entry in range(starts[node], starts[node + 1]):
                if nodes[entry] == node:
                    diagonal = values[entry]
                else:
                    _add_times(total, 0, -values[entry], work, nodes[entry])
            _clear(work, node)
            _add_times(work, node, 1 / diagonal, total, 0)
        starts, nodes, values = reading
        for row in range(len(response)):
            _clear(total, 0)
            for entry in range(starts[row], starts[row + 1]):
                _add_times(total, 0, values[entry], work, nodes[entry])
            if is_summed:
                magnitudes = 0.0
                for k in range(count):
                    magnitudes += abs(total[0, k]) + abs(total[1, k])
                response[row, 0] += magnitudes
            else:
                for k in range(count):
                    response[row, first + k] = complex(total[0, k], total[1, k])
