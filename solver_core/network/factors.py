"""The factorised admittance matrix, solved for many current injections at once."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from solver_core.arrays import Complexes, Indices
from solver_core.errors import DesignError
from solver_core.kernels import kernel

_Triangle = tuple[Indices, Indices, Complexes]


@dataclass(frozen=True)
class Factors:
    """`Y = Pr' L U Pc'`. The solves are ours, as SuperLU's run one right-hand side at a time."""

    lower: _Triangle
    upper: _Triangle
    row_order: Indices
    column_order: Indices

    def node_volts(self, injected_a: Complexes) -> Complexes:
        """(nodes, batch) voltages for (nodes, batch) injected currents."""
        work = np.empty_like(injected_a, order="C")
        work[self.row_order] = injected_a
        _substitute(*self.lower, work.view(np.float64), True)
        _substitute(*self.upper, work.view(np.float64), False)
        return work[self.column_order]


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
    lower, upper = (
        (part.indptr.astype(np.int64), part.indices.astype(np.int64), part.data)
        for part in (factors.L, factors.U)
    )
    return Factors(lower, upper, factors.perm_r.astype(np.int64), factors.perm_c.astype(np.int64))


@kernel("void(i8[::1], i8[::1], c16[::1], f8[:, ::1], b1)")
def _substitute(starts, rows, values, work, forward):  # type: ignore[no-untyped-def]
    """Solve a triangle stored by columns. `work` holds real and imaginary parts side by side."""
    size, width = work.shape
    real, imag = np.empty(width), np.empty(width)
    for step in range(size):
        column = step if forward else size - 1 - step
        own = work[column]
        if not forward:
            for entry in range(starts[column], starts[column + 1]):
                if rows[entry] == column:
                    inverse = 1 / values[entry]
                    for k in range(0, width, 2):
                        re, im = own[k], own[k + 1]
                        own[k] = re * inverse.real - im * inverse.imag
                        own[k + 1] = re * inverse.imag + im * inverse.real
        for k in range(0, width, 2):
            real[k], real[k + 1] = own[k], own[k + 1]
            imag[k], imag[k + 1] = -own[k + 1], own[k]
        for entry in range(starts[column], starts[column + 1]):
            if rows[entry] != column:
                target, value = work[rows[entry]], values[entry]
                for k in range(width):
                    target[k] -= value.real * real[k] + value.imag * imag[k]
