"""The bound over every *outcome*: each load scenario, under each level of sun, with any dropouts.

A customer's term is worked out exactly for one of its `moves`, the *anchor*, and bounded for any
other by a gain and a doubt. That makes the sum cheap enough to take the largest over them all.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.kernels import kernel
from solver_core.limits.operating_point import OperatingPoint
from solver_core.proof.moves import Moves

SIDES_PER_BATCH = 64  # Speed. A batch's work arrays stay in the cache


@dataclass(frozen=True)
class Anchors:
    """(sides, customers) an outcome for each side. Any will do, and its worst is the tightest."""

    move_kva: Complexes  # with the scenario's error in it
    error_kva: Complexes  # the scenario's error alone, which is the move of an inverter at rest
    may_rest: Flags  # but for dropping out
    running_kw: Reals  # the flexible move, had no roof dropped out


class Outcomes:
    def __init__(self, point: OperatingPoint, moves: Moves) -> None:
        self.moves, self._error_kva = moves, point.error.scenarios_kva
        self._solar: Indices = np.flatnonzero(moves.is_solar)
        self.dropouts = min(point.policy.solar_dropouts, len(self._solar))

    def only(self, scenarios: slice = slice(None), suns: slice = slice(None)) -> "Outcomes":
        """The first scenario is the forecast, and the first level of sun is none."""
        part, moves = copy(self), self.moves
        ends_kw = np.ascontiguousarray(moves.ends_kw[suns, scenarios])
        part.moves = replace(moves, ends_kw=ends_kw, may_rest=moves.may_rest[suns])
        part._error_kva = self._error_kva[scenarios]
        return part

    def effects(self, gain: Complexes) -> Reals:
        """(sides, suns, scenarios) to first order, with the dropouts that full sun would have."""
        ends_kw, raising, lowering = self.moves.ends_kw, gain.real.clip(0), gain.real.clip(None, 0)
        dropped = np.zeros(gain.shape)
        out = self._dropping_out(-lowering * ends_kw[-1, 0, 1])
        dropped[out], lowering[out] = lowering[out], 0
        by_ends = np.c_[raising, lowering] @ ends_kw.reshape(-1, 2 * gain.shape[1]).T
        by_error = dropped @ self._error_kva.real.T + gain.imag @ self._error_kva.imag.T
        effects: Reals = by_ends.reshape(len(gain), *ends_kw.shape[:2]) + by_error[:, None]
        return effects

    def worst(self, gain: Complexes, blend_rad: Reals | float = 0.0) -> Anchors:
        """To first order. A gain within `blend_rad` of a tie is anchored between its two ends."""
        shape = self.moves.ends_kw.shape[:2]
        worst = self.effects(gain).reshape(len(gain), shape[0] * shape[1]).argmax(axis=1)
        sun, scenario = np.unravel_index(worst, shape)
        high_kw, low_kw = self.moves.ends_kw[sun, scenario].swapaxes(0, 1)
        upward = np.clip(gain.real / (np.abs(gain) * blend_rad + 1e-300), -1, 1)
        move_kw = (high_kw + low_kw + upward * (high_kw - low_kw)) / 2
        error_kva, may_rest = self._error_kva[scenario], self.moves.may_rest[sun]
        running_kw = move_kw - error_kva.real
        out = self._dropping_out(-gain.real * running_kw)
        move_kw[out] = error_kva.real[out]
        return Anchors(move_kw + 1j * error_kva.imag, error_kva, may_rest, running_kw)

    def rough(self, gain: Complexes) -> Anchors:
        """In half sun with no error, which takes no search."""
        sun, error_kva = len(self.moves.ends_kw) // 2, np.zeros(gain.shape, dtype=complex)
        move_kva = np.where(gain.real > 0, *self.moves.ends_kw[sun, 0].astype(complex))
        may_rest = np.broadcast_to(self.moves.may_rest[sun], gain.shape)
        return Anchors(move_kva, error_kva, may_rest, move_kva.real)

    def largest_sum(
        self, terms: Reals, at_rest: Reals, gain: Complexes, doubt: Complexes, anchors: Anchors
    ) -> Reals:
        """(sides,) over every outcome. The arrays are (sides, customers).

        `terms` are at the anchors' moves. `at_rest` are at their errors, for inverters whose curve
        is counted on except when they rest, and minus infinity for the others. A further move `d`
        adds at most `Re(conj(gain) d) + Re(doubt) |Re(d)| + Im(doubt) |Im(d)|`.
        """
        per_side = terms, at_rest, gain, doubt, anchors.move_kva, anchors.error_kva.real
        moves, others = self.moves, np.flatnonzero(~self.moves.is_solar)
        outcomes = self._error_kva, moves.ends_kw, moves.may_rest, others, self._solar
        arguments: list[Any] = [*map(np.ascontiguousarray, per_side), *outcomes, self.dropouts]
        return _largest_sum(*arguments)

    def _dropping_out(self, harm: Reals) -> tuple[Indices, Indices]:
        """The places in (sides, customers) of the roofs whose dropping out does most harm."""
        harm = harm[:, self._solar]
        out = np.argsort(-harm, axis=1)[:, : self.dropouts]
        side, place = np.nonzero(np.take_along_axis(harm, out, axis=1) > 0)
        return side, self._solar[out[side, place]]


@kernel(
    "f8[::1](f8[:, ::1], f8[:, ::1], c16[:, ::1], c16[:, ::1], c16[:, ::1],"
    " f8[:, ::1], c16[:, ::1], f8[:, :, :, ::1], b1[:, ::1], i8[::1], i8[::1], i8)"
)
def _largest_sum(
    terms: Reals,
    at_rest: Reals,
    gain: Complexes,
    doubt: Complexes,
    anchor_kva: Complexes,
    rest_anchor_kw: Reals,
    error_kva: Complexes,
    ends_kw: Reals,
    may_rest: Flags,
    others: Indices,
    solar: Indices,
    dropouts: int,
) -> Reals:
    """(sides,) the largest sum.

    For a batch of sides, `own` holds each customer's arguments side by side. Its rows 8 and 9
    change with the scenario: they are its term at rest, and its term as a dropout.
    """
    sides, count = terms.shape
    largest, size = np.full(sides, -np.inf), SIDES_PER_BATCH
    own, losses = np.empty((count, 11, size)), np.empty((dropouts, size))
    common, total, loss = np.empty(size), np.empty(size), np.empty(size)
    for first in range(0, sides, size):
        batch = min(size, sides - first)
        for k in range(batch):
            for i in range(count):
                g, anchor, mine = gain[first + k, i], anchor_kva[first + k, i], own[i]
                mine[0, k], mine[1, k], mine[2, k] = terms[first + k, i], g.real, anchor.real
                mine[3, k], mine[4, k], mine[5, k] = doubt[first + k, i].real, g.imag, anchor.imag
                mine[10, k] = doubt[first + k, i].imag
                mine[6, k], mine[7, k] = at_rest[first + k, i], rest_anchor_kw[first + k, i]
                if np.isnan(mine[0, k] + mine[6, k] + g.real + g.imag + mine[3, k] + mine[10, k]):
                    largest[first + k] = np.inf  # the comparisons below would pass over it
        for scenario in range(len(error_kva)):
            for k in range(batch):
                common[k] = 0.0
            for i in range(count):
                mine, kw, kvar = own[i], error_kva[scenario, i].real, error_kva[scenario, i].imag
                for k in range(batch):
                    across, rest, moved = kvar - mine[5, k], kw - mine[7, k], kw - mine[2, k]
                    common[k] += mine[4, k] * across + mine[10, k] * abs(across)
                    resting = mine[6, k] + mine[1, k] * rest + mine[3, k] * abs(rest)
                    faint = mine[0, k] + mine[1, k] * moved + mine[3, k] * abs(moved)
                    mine[8, k], mine[9, k] = resting, resting if resting > faint else faint
            # The first pass is over the customers that the sun doesn't concern.
            for sun in range(-1, len(ends_kw)):
                for k in range(batch):
                    total[k] = common[k]
                for j in range(dropouts):
                    for k in range(batch):
                        losses[j, k] = 0.0
                for i in others if sun < 0 else solar:
                    mine, at = own[i], max(sun, 0)
                    high, low = ends_kw[at, scenario, 0, i], ends_kw[at, scenario, 1, i]
                    barred = 0.0 if may_rest[at, i] else -np.inf
                    for k in range(batch):
                        up, down = high - mine[2, k], low - mine[2, k]
                        up = mine[1, k] * up + mine[3, k] * abs(up)
                        down = mine[1, k] * down + mine[3, k] * abs(down)
                        term, resting = (
                            mine[0, k] + (up if up > down else down),
                            mine[8, k] + barred,
                        )
                        term = resting if resting > term else term
                        total[k] += term
                        loss[k] = mine[9, k] - term
                    # `losses` keeps the largest so far, in order.
                    for j in range(dropouts if sun >= 0 else 0):
                        for k in range(batch):
                            kept, new = losses[j, k], loss[k]
                            losses[j, k] = new if new > kept else kept
                            loss[k] = kept if new > kept else new
                for j in range(dropouts):
                    for k in range(batch):
                        total[k] += losses[j, k]
                for k in range(batch):
                    if sun < 0:
                        common[k] = total[k]
                    elif total[k] > largest[first + k]:
                        largest[first + k] = total[k]
    return largest
