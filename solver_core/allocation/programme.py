"""The standard form that both engines solve, and the means of writing one down.

    maximise    sum_r w_r log(b_r - g_r . x)  +  sum_k log det W_k  +  constant
    subject to  g_r . x + length_r ||W_k a_r|| <= b_r   on the rows whose w_r is zero

Each row `g_r` of the matrix `G` is thus a term of the objective or an inequality. The norm is there
only on an ellipsoid's rows, each of which has a unit *axis* `a_r`. Rows and variables are scaled to
be about one. `problem` says what they stand for; nothing here knows of networks or customers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from solver_core.arrays import Indices, Reals
from solver_core.kernels import kernel

ABSENT = -1  # in place of a variable: the term is left out
_ENTITY_BITS = 32  # a key's low bits number the customer or constraint, and the rest its group
Term = tuple[Indices, Reals | float]  # columns, and their coefficients


@dataclass(frozen=True)
class Ellipsoid:
    """One cohort's block. Its variables are in no other block's rows."""

    columns: slice
    budgets: int  # how many of the last columns are budgets: one a row, and each in one shared row
    rows: slice  # the first `len(axis)` of these carry a norm
    axes: Reals  # (axes, members) unit vectors, no two parallel
    axis: Indices  # (rows with a norm,) which axis each has
    length: Reals  # (rows with a norm,) what each norm is multiplied by

    @property
    def norm_rows(self) -> slice:
        return slice(self.rows.start, self.rows.start + len(self.axis))

    def by_axis(self, multipliers: Reals) -> Reals:
        """The multipliers of a programme's rows, gathered on this ellipsoid's axes."""
        return np.bincount(self.axis, self.length * multipliers[self.norm_rows]).astype(float)


@dataclass(frozen=True)
class Programme:
    """A programme in block form, which the structured engine relies on.

    The columns are those of the small blocks (one for each independent customer), then of the
    ellipsoids, and last a *border* that any row may use (the fairness totals). The rows are those
    of the small blocks, then of the ellipsoids, and last the *shared* rows, over any column.
    """

    matrix: csr_array  # (rows, columns) `G`
    bound: Reals  # (rows,) `b`
    log_weight: Reals  # (rows,) `w`, which is zero for an inequality
    constant: float
    small_starts: Indices  # (small blocks + 1,) their first columns
    small_rows: slice
    ellipsoids: list[Ellipsoid]
    border: slice
    shared_rows: slice
    column_scale: Reals  # a variable in its own units is `x * column_scale`
    row_scale: Reals
    column_key: Indices  # the same for the same variable or row in a similar programme
    row_key: Indices
    start: Reals  # (columns,) where a cold start begins

    @cached_property
    def transposed(self) -> csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def sparse(self) -> tuple[Indices, Indices, Reals]:
        """The matrix's row starts, columns and values, for kernels."""
        return _parts(self.matrix)

    @cached_property
    def _sparse_transposed(self) -> tuple[Indices, Indices, Reals]:
        return _parts(self.transposed)

    def on_rows(self, x: Reals) -> Reals:
        """`matrix @ x`. At these sizes scipy's checks take longer than the product."""
        return _times(*self.sparse, x)

    def on_columns(self, multipliers: Reals) -> Reals:
        """`multipliers @ matrix`."""
        return _times(*self._sparse_transposed, multipliers)


@dataclass(frozen=True)
class Solution:
    """`shapes[k]` is any `S` with `S S' = W_k W_k'`, so that `||W_k a|| = ||S' a||`."""

    x: Reals
    shapes: list[Reals]
    multipliers: Reals  # one for each row, logarithms too


@dataclass
class Builder:
    """Collects variables and rows, in the order that `Programme` lays them out."""

    columns: int = 0
    rows: int = 0
    _variables: list[tuple[Reals, Reals, Indices]] = field(default_factory=list)
    _rows: list[tuple[Indices, Reals, Reals, Reals, Indices]] = field(default_factory=list)
    _ellipsoids: list[tuple[slice, int, slice, Reals, Reals]] = field(default_factory=list)

    def variables(self, keys: Indices, typical: Reals, start: Reals | float) -> Indices:
        """New variables of about the `typical` size, first guessed at `start` times that."""
        self._variables.append((typical, np.zeros(len(keys)) + start, keys))
        self.columns += len(keys)
        return np.arange(self.columns - len(keys), self.columns)

    def add(
        self,
        keys: Indices,
        terms: Sequence[Term],
        bound: Reals | float = 0.0,
        log_weight: Reals | float = 0.0,
    ) -> None:
        """A row for each key. A term is (variables, coefficients), broadcast to (rows, any)."""
        count, widths = len(keys), [columns.shape[-1] for columns, _ in terms]
        if not count:
            return
        indices = np.empty((count, sum(widths)), dtype=np.int64)
        values, at = np.empty(indices.shape), 0
        for (columns, coefficients), width in zip(terms, widths, strict=True):
            indices[:, at : at + width], values[:, at : at + width] = columns, coefficients
            at += width
        zeros = np.zeros(count)
        self._rows.append((indices, values, zeros + bound, zeros + log_weight, keys))
        self.rows += count

    def ellipsoid(
        self, columns: slice, budgets: int, rows: slice, directions: Reals, typical: Reals
    ) -> None:
        """Add `||W direction||` to each of the first of these rows."""
        self._ellipsoids.append((columns, budgets, rows, directions * typical, typical))

    def finish(
        self, small_starts: Indices, small_rows: int, border: int, shared: int, constant: float
    ) -> Programme:
        """Scale the rows and the variables, and make the programme.

        `small_rows` counts the small blocks' rows, `border` is the first column of the border, and
        `shared` is the first shared row.
        """
        typical, start, column_key = map(np.concatenate, zip(*self._variables, strict=True))
        indices, values, bounds, weights, keys = zip(*self._rows, strict=True)
        widths = np.repeat([group.shape[1] for group in indices], [len(group) for group in indices])
        columns, entries = (np.concatenate(groups, axis=None) for groups in (indices, values))
        there = np.flatnonzero((columns != ABSENT) & (entries != 0))
        starts = np.searchsorted(there, np.r_[0, widths.cumsum()])
        columns = columns[there]
        entries = entries[there] * typical[columns]
        bound, log_weight, row_key = map(np.concatenate, (bounds, weights, keys))

        row_of = np.repeat(np.arange(self.rows), np.diff(starts))
        size = np.bincount(row_of, np.abs(entries), self.rows)
        row_scale = np.maximum(np.maximum(size, np.abs(bound)), 1e-12)
        ellipsoids = []
        for own_columns, budgets, own_rows, directions, member_scale in self._ellipsoids:
            axes, axis, length = _distinct_axes(directions)
            length /= row_scale[own_rows][: len(length)]
            ellipsoids.append(Ellipsoid(own_columns, budgets, own_rows, axes, axis, length))
            constant += np.log(member_scale).sum()
        return Programme(
            matrix=csr_array(
                (entries / row_scale[row_of], columns, starts), shape=(self.rows, self.columns)
            ),
            bound=bound / row_scale,
            log_weight=log_weight,
            constant=float(constant + log_weight @ np.log(row_scale)),
            small_starts=small_starts,
            small_rows=slice(0, small_rows),
            ellipsoids=ellipsoids,
            border=slice(border, self.columns),
            shared_rows=slice(shared, self.rows),
            column_scale=typical,
            row_scale=row_scale,
            column_key=column_key,
            row_key=row_key,
            start=start,
        )


def keys_for(group: int, entities: Indices) -> Indices:
    """Keys for a group of rows or variables, one for each customer or network constraint."""
    keys: Indices = (group << _ENTITY_BITS) + (entities & (2**_ENTITY_BITS - 1))
    return keys


def _parts(matrix: csr_array) -> tuple[Indices, Indices, Reals]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel("f8[::1](i8[::1], i8[::1], f8[::1], f8[::1])")
def _times(starts: Indices, columns: Indices, values: Reals, x: Reals) -> Reals:
    totals = np.empty(len(starts) - 1)
    for row in range(len(totals)):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * x[np.uint64(columns[entry])]
        totals[row] = total
    return totals


def _distinct_axes(directions: Reals) -> tuple[Reals, Indices, Reals]:
    """The distinct unit axes of (rows, members) directions, and each row's axis and length.

    Opposite directions, as of an upper and a lower limit, have the same norm and so share an axis.
    They are matched by the size of their projection on one fixed, irregular vector.
    """
    length = np.sqrt(np.einsum("ij,ij->i", directions, directions))
    # A direction is zero where members load a constraint only by reactive power. Any axis will do.
    units = np.where(length[:, None] > 0, directions, np.eye(1, directions.shape[1]))
    units /= np.where(length > 0, length, 1)[:, None]
    fingerprint = np.abs(units @ np.cos(np.arange(1, units.shape[1] + 1) ** 2))
    _, first, axis = np.unique(fingerprint, return_index=True, return_inverse=True)
    return units[first], axis, length
