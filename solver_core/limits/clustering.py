"""Picking and ordering directions by the cosines between them."""

import numpy as np

from solver_core.arrays import Indices, Reals, Singles
from solver_core.kernels import kernel

BATCH = 256


def representatives(
    directions: Reals | Singles, score: Reals, alike: float, most: int | None = None
) -> Indices:
    """Constraints, best first, no two of whose cosine is above `alike`.

    Unless `most` cuts the list short, every row is that close to one of them.
    """
    units, order = _units(directions), np.argsort(-score, kind="stable")
    most = len(order) if most is None else most
    chosen, leading = order[:0], np.empty((min(most, len(order)), units.shape[1]), np.float32)
    for start in range(0, len(order), BATCH):
        if len(chosen) == most:
            break
        batch = order[start : start + BATCH]
        batch = batch[(units[batch] @ leading[: len(chosen)].T).max(axis=1, initial=-1) <= alike]
        batch = batch[_unlike_earlier(units[batch], alike)][: most - len(chosen)]
        leading[len(chosen) : len(chosen) + len(batch)] = units[batch]
        chosen = np.concatenate([chosen, batch])
    return chosen


def nearest_first(directions: Reals) -> Indices:
    """An order in which each row is followed by the nearest that is left in its batch."""
    units, order = _units(directions), np.arange(len(directions))
    for start in range(0, len(units), 2 * BATCH):
        batch = slice(start, start + 2 * BATCH)
        order[batch] = start + _nearest_next(units[batch] @ units[batch].T.copy())
    return order


def _units(directions: Reals | Singles) -> Singles:
    lengths = np.sqrt(np.einsum("ij,ij->i", directions, directions))
    units = np.empty(directions.shape, dtype=np.float32)
    np.multiply(directions, 1 / np.maximum(lengths, 1e-30)[:, None], out=units)
    return units


@kernel("i8[::1](f4[:, ::1], f8)")
def _unlike_earlier(units: Singles, alike: float) -> Indices:
    chosen, count = np.empty(len(units), dtype=np.int64), 0
    for row in range(len(units)):
        for earlier in range(count - 1, -1, -1):
            cosine, mine, other = np.float32(0), units[row], units[chosen[earlier]]
            for i in range(len(mine)):
                cosine += mine[i] * other[i]
            if cosine > alike:
                break
        else:
            chosen[count] = row
            count += 1
    return chosen[:count].copy()


@kernel("i8[::1](f4[:, ::1])")
def _nearest_next(cosines: Singles) -> Indices:
    order = np.arange(len(cosines))
    for done in range(1, len(order)):
        own, most, nearest = cosines[order[done - 1]], np.float32(-2), done
        for left in range(done, len(order)):
            if own[order[left]] > most:
                most, nearest = own[order[left]], left
        order[done], order[nearest] = order[nearest], order[done]
    return order
