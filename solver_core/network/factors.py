"""The factorised admittance matrix, solved for many current injections at once.

The triangular solves are ours: SuperLU's take one right-hand side at a time, and can't skip the
nodes that a customer's current never reaches on its way to the source.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.errors import DesignError
from solver_core.kernels import kernel

BATCH = 16  # right-hand sides that are worked on side by side
_Sparse = tuple[Indices, Indices, Complexes]
_SPARSE = "Tuple((i8[::1], i8[::1], c16[::1]))"


@dataclass(frozen=True)
class Factors:
    """`Y = Pr' L U Pc'`, with `L` stored by columns and `U` by rows."""

    lower: _Sparse
    upper: _Sparse
    row_order: Indices
    column_order: Indices

    def respond(self, reading: csr_array, injected_a: csr_array) -> Complexes:
        """`reading Y^-1 injected_a'`: (readings, injections), each a row over the nodes."""
        response = np.empty((reading.shape[0], injected_a.shape[0]), dtype=complex)
        injected, read = _parts(injected_a, self.row_order), _parts(reading, self.column_order)
        _respond(self.lower, self.upper, injected, read, response)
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
    return Factors(_parts(factors.L), _parts(factors.U.tocsr()), factors.perm_r, factors.perm_c)


def _parts(matrix: csr_array | csc_array, order: Indices | None = None) -> _Sparse:
    indices = matrix.indices if order is None else order[matrix.indices]
    return matrix.indptr.astype(np.int64), indices.astype(np.int64), matrix.data.astype(complex)


@kernel()
def _add_times(target: Reals, value: complex, source: Reals) -> None:
    """Both hold a batch's real parts, then its imaginary parts."""
    for k in range(BATCH):
        real, imag = source[k], source[BATCH + k]
        target[k] += value.real * real - value.imag * imag
        target[BATCH + k] += value.real * imag + value.imag * real


@kernel(f"void({_SPARSE}, {_SPARSE}, {_SPARSE}, {_SPARSE}, c16[:, ::1])")
def _respond(
    lower: _Sparse, upper: _Sparse, injected: _Sparse, reading: _Sparse, response: Complexes
) -> None:
    size = len(lower[0]) - 1
    work, total = np.empty((size, 2 * BATCH)), np.empty(2 * BATCH)
    for first in range(0, response.shape[1], BATCH):
        count = min(BATCH, response.shape[1] - first)
        work[:] = 0
        reached = np.zeros(size, dtype=np.bool_)
        starts, nodes, values = injected
        for k in range(count):
            for entry in range(starts[first + k], starts[first + k + 1]):
                work[nodes[entry], k] += values[entry].real
                work[nodes[entry], BATCH + k] += values[entry].imag
                reached[nodes[entry]] = True
        starts, nodes, values = lower
        for node in range(size):
            if reached[node]:
                for entry in range(starts[node], starts[node + 1]):
                    if nodes[entry] != node:
                        _add_times(work[nodes[entry]], -values[entry], work[node])
                        reached[nodes[entry]] = True
        starts, nodes, values = upper
        for node in range(size - 1, -1, -1):
            diagonal = 1 + 0j
            for k in range(2 * BATCH):
                total[k], work[node, k] = work[node, k], 0.0
            for entry in range(starts[node], starts[node + 1]):
                if nodes[entry] == node:
                    diagonal = values[entry]
                else:
                    _add_times(total, -values[entry], work[nodes[entry]])
            _add_times(work[node], 1 / diagonal, total)
        starts, nodes, values = reading
        for row in range(len(response)):
            for k in range(2 * BATCH):
                total[k] = 0.0
            for entry in range(starts[row], starts[row + 1]):
                _add_times(total, values[entry], work[nodes[entry]])
            for k in range(count):
                response[row, first + k] = complex(total[k], total[BATCH + k])
