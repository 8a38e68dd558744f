"""Clustering and ordering directions, such as constraints' sensitivities, by angle.

Neighbouring nodes have nearly parallel sensitivities, so work done for one nearly serves the rest.
Single precision is enough for choosing which.
"""

import numpy as np

from solver_core.arrays import Indices, Reals, Singles
from solver_core.kernels import kernel

BATCH = 256  # Speed. Enough for quick matrix products, while comparing all pairs in it stays cheap


def representatives(
    directions: Reals | Singles, score: Reals, alike: float, most: int | None = None
) -> Indices:
    """The indices of one direction from each cluster, the highest `score` first.

    `directions` is (count, any). No two of those chosen have a cosine above `alike`. Unless `most`
    cuts the list short, every other direction has a cosine above `alike` with one of them.
    """
    units, order = _units(directions), np.argsort(-score, kind="stable")
    most = len(order) if most is None else most
    chosen, chosen_units = order[:0], np.empty((min(most, len(order)), units.shape[1]), np.float32)
    for start in range(0, len(order), BATCH):
        if len(chosen) == most:
            break
        batch = order[start : start + BATCH]
        batch = batch[
            (units[batch] @ chosen_units[: len(chosen)].T).max(axis=1, initial=-1) <= alike
        ]
        batch = batch[_unlike_earlier(units[batch], alike)][: most - len(chosen)]
        chosen_units[len(chosen) : len(chosen) + len(batch)] = units[batch]
        chosen = np.concatenate([chosen, batch])
    return chosen


def nearest_first(directions: Reals) -> Indices:
    """An ordering of (count, any) directions, each followed by the nearest left in its batch.

    A linear programme that starts from the answer to the one before it then needs few pivots.
    """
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
    """The unit vectors whose cosine with every one chosen before them is at most `alike`."""
    chosen, count = np.empty(len(units), dtype=np.int64), 0
    for candidate in range(len(units)):
        for earlier in range(count - 1, -1, -1):
            cosine, mine, other = np.float32(0), units[candidate], units[chosen[earlier]]
            for i in range(len(mine)):
                cosine += mine[i] * other[i]
            if cosine > alike:
                break
        else:
            chosen[count] = candidate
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
