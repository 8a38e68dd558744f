"""Where each customer's power can be in each *outcome*: a load scenario, under one level of sun.

In an outcome, a customer's injection is a point of its *core*, moved along `p` by something between
two ends, and along `q` by its load's error. A polygon's core is the polygon. A customer that only
has kW limits, or only solar, has no `p` in its core, and the two ends hold all of it.

Its term of the bound is worked out exactly for one move, its *anchor*, and bounded for any other by
a gain and a doubt. That makes the sum cheap enough to take the largest over every outcome.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solver_core.arrays import Complexes, Flags, Indices, Reals
from solver_core.customers import EXPORT, IMPORT
from solver_core.envelopes.polygons import Polygons
from solver_core.kernels import kernel
from solver_core.limits.operating_point import OperatingPoint

# Range against speed. In each slice of sun, roofs get its top where that harms, and their share of
# its bottom where they help. So half a slice of their help is lost.
SUN_SLICES = 20
SIDES_PER_BATCH = 128  # Speed. A batch's work arrays stay in the cache


@dataclass(frozen=True)
class Anchors:
    """(sides, customers) the outcome that is worst for each side, to first order."""

    move_kva: Complexes  # with the scenario's error in it
    error_kva: Complexes  # the scenario's error alone, which is the move of an inverter at rest
    may_rest: Flags


class Outcomes:
    """`outlines` are what each customer may do by itself, as flexible power."""

    def __init__(self, point: OperatingPoint, outlines: Polygons, is_member: Flags) -> None:
        customers, policy, corners = point.customers, point.policy, outlines.corners
        self._error_kva = point.error.scenarios_kva
        error_kw, is_used = (
            self._error_kva.real,
            np.arange(corners.shape[1]) < outlines.counts[:, None],
        )
        most_kw, least_kw = (
            extreme(corners.real, axis=1, where=is_used, initial=start)
            for extreme, start in ((np.max, -np.inf), (np.min, np.inf))
        )
        can_export, can_import = customers.declared_kw[[EXPORT, IMPORT]] > 0
        holds = customers.holds_site_limits & ~is_member
        # At its meter a device keeps to its limit, or gives nothing where its load alone is beyond.
        held_high = np.where(can_export, np.maximum(most_kw, error_kw), error_kw)
        held_low = np.where(can_import, np.minimum(least_kw, error_kw), error_kw)
        # One that isn't known to do that may go by either reading of its envelope.
        high_kw = np.where(holds, held_high, np.maximum(held_high, most_kw + error_kw))
        low_kw = np.where(holds, held_low, np.minimum(held_low, least_kw + error_kw))

        is_solar = point.is_under_sky & ~is_member & (most_kw > 0) & (least_kw >= 0)
        self.is_ranged: Flags = is_solar | ~(is_member | (corners.imag * is_used).any(axis=1))
        absorbed_kw = np.where(can_export | can_import, 0, error_kw)
        beyond = np.maximum(error_kw - most_kw, 0), np.minimum(error_kw - least_kw, 0)
        either = np.maximum(error_kw, absorbed_kw), np.minimum(error_kw, absorbed_kw)
        moved_kw = np.where(holds & (can_export | can_import), beyond, either)
        ends_kw = np.where(self.is_ranged, [high_kw, low_kw], moved_kw)

        slices = SUN_SLICES if is_solar.any() else 1
        # (slices, scenarios, 2, customers), with the upper end first.
        self._ends_kw = np.repeat(ends_kw.transpose(1, 0, 2)[None], slices, axis=0)
        self._may_rest: Flags = np.ones((slices, len(is_member)), dtype=bool)
        self._solar: Indices = np.flatnonzero(is_solar)
        self._dropouts = min(policy.solar_dropouts, len(self._solar))
        if is_solar.any():
            sun_kw = np.linspace(0, 1, slices + 1)[:, None, None] * customers.solar_kwp
            least_sun_kw = np.minimum(
                (1 - policy.solar_spread) * sun_kw, customers.declared_kw[EXPORT]
            )
            for end, (own_kw, worse) in enumerate(
                [(sun_kw[1:], np.maximum), (least_sun_kw[:-1], np.minimum)]
            ):
                held_kw = np.minimum(own_kw + error_kw, held_high)
                end_kw = np.where(
                    holds, held_kw, worse(held_kw, np.minimum(own_kw, most_kw) + error_kw)
                )
                self._ends_kw[:, :, end, is_solar] = end_kw[:, :, is_solar]
            # In any sun it gives something, unless a low load can fill its site limit by itself.
            lowest_load_kw = error_kw.max(axis=0) + point.error.bounds[0] * point.error.has_budget
            self._may_rest[1:] = ~is_solar | (lowest_load_kw >= most_kw)

    def anchors(self, gain: Complexes, blend: Reals | float = 0.0) -> Anchors:
        """A customer whose gain is within an angle `blend` of a tie is put between its two ends."""
        zeros, no_move = np.zeros(gain.shape), np.zeros(gain.shape, dtype=complex)
        worst = self._largest(zeros, zeros - np.inf, gain, zeros, no_move, zeros)[1]
        sun, scenario = np.divmod(worst, len(self._error_kva))
        (high_kw, low_kw), error_kva = (
            self._ends_kw[sun, scenario].swapaxes(0, 1),
            self._error_kva[scenario],
        )
        upward = np.clip(gain.real / (np.abs(gain) * blend + 1e-300), -1, 1)
        move_kw, may_rest = (
            (high_kw + low_kw + upward * (high_kw - low_kw)) / 2,
            self._may_rest[sun],
        )
        if self._dropouts:
            harm = (gain.real * (error_kva.real - move_kw))[:, self._solar]
            out = np.argpartition(-harm, self._dropouts - 1, axis=1)[:, : self._dropouts]
            side, place = np.nonzero(np.take_along_axis(harm, out, axis=1) > 0)
            dropped = side, self._solar[out[side, place]]
            move_kw[dropped], may_rest[dropped] = error_kva.real[dropped], True
        return Anchors(move_kw + 1j * error_kva.imag, error_kva, may_rest)

    def largest_sum(
        self, terms: Reals, at_rest: Reals, gain: Complexes, doubt: Reals, anchors: Anchors
    ) -> Reals:
        """(sides,) over every outcome. The other arguments are (sides, customers).

        `terms` are at the anchors' moves. `at_rest` are at their errors, for inverters whose curve
        is counted on except when they rest, and minus infinity for the others. A further move `d`
        adds at most `Re(conj(gain) d) + doubt |d|`.
        """
        return self._largest(terms, at_rest, gain, doubt, anchors.move_kva, anchors.error_kva.real)[
            0
        ]

    def _largest(self, *per_side: Reals | Complexes) -> tuple[Reals, Indices]:
        others = np.delete(np.arange(self._error_kva.shape[1]), self._solar)
        outcomes = self._error_kva, self._ends_kw, self._may_rest, others, self._solar
        arguments: list[Any] = [*map(np.ascontiguousarray, per_side), *outcomes, self._dropouts]
        return _largest_sum(*arguments)


@kernel(
    "Tuple((f8[::1], i8[::1]))(f8[:, ::1], f8[:, ::1], c16[:, ::1], f8[:, ::1], c16[:, ::1],"
    " f8[:, ::1], c16[:, ::1], f8[:, :, :, ::1], b1[:, ::1], i8[::1], i8[::1], i8)"
)
def _largest_sum(
    terms: Reals,
    at_rest: Reals,
    gain: Complexes,
    doubt: Reals,
    anchor_kva: Complexes,
    rest_anchor_kw: Reals,
    error_kva: Complexes,
    ends_kw: Reals,
    may_rest: Flags,
    others: Indices,
    solar: Indices,
    dropouts: int,
) -> tuple[Reals, Indices]:
    """(sides,) the largest sum, and its outcome as `slice * scenarios + scenario`.

    For a batch of sides, `own` holds each customer's arguments side by side, and then two values
    that depend on the scenario: its term at rest, and its term as a dropout.
    """
    sides, count = terms.shape
    largest, where, size = np.full(sides, -np.inf), np.zeros(sides, np.int64), SIDES_PER_BATCH
    own, losses = np.empty((count, 10, size)), np.empty((dropouts, size))
    common, total, loss = np.empty(size), np.empty(size), np.empty(size)
    for first in range(0, sides, size):
        batch = min(size, sides - first)
        for k in range(batch):
            for i in range(count):
                g, anchor, mine = gain[first + k, i], anchor_kva[first + k, i], own[i]
                mine[0, k], mine[1, k], mine[2, k] = terms[first + k, i], g.real, anchor.real
                mine[3, k], mine[4, k], mine[5, k] = doubt[first + k, i], g.imag, anchor.imag
                mine[6, k], mine[7, k] = at_rest[first + k, i], rest_anchor_kw[first + k, i]
                if np.isnan(mine[0, k] + mine[6, k] + g.real + g.imag + mine[3, k]):
                    largest[first + k] = np.inf  # the comparisons below would pass over it
        for scenario in range(len(error_kva)):
            for k in range(batch):
                common[k] = 0.0
            for i in range(count):
                mine, kw, kvar = own[i], error_kva[scenario, i].real, error_kva[scenario, i].imag
                for k in range(batch):
                    across, rest, moved = kvar - mine[5, k], kw - mine[7, k], kw - mine[2, k]
                    common[k] += mine[4, k] * across + mine[3, k] * abs(across)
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
                        where[first + k] = sun * len(error_kva) + scenario
    return largest, where
