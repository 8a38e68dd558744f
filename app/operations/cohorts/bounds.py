"""The part of a cohort's set that keeps to a dispatch's bounds. It loads the solvers.

Points are chosen from sets that hold zero, and bounds may leave out idle. So the part is given as
steps from one of its own points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from app.operations.cohorts.points import nearest_with_total, with_room_to_round
from app.operations.cohorts.programmes import nearest
from app.schemas.cohorts import MemberBounds
from solver_core.arrays import Flags, Reals
from solver_core.polytope import Polytope
from solver_core.rounding import FLOAT_ERROR_KW


class Bounds(NamedTuple):
    """Each is (2 members,), in a polytope's order of columns, and infinite where there is none."""

    low: Reals
    high: Reals

    @classmethod
    def of(cls, given: Sequence[MemberBounds], members: Sequence[str]) -> Self:
        low, high = np.full(2 * len(members), -np.inf), np.full(2 * len(members), np.inf)
        for each in given:
            column = 2 * members.index(each.id)
            low[column] = -np.inf if each.min_kw is None else each.min_kw
            high[column] = np.inf if each.max_kw is None else each.max_kw
        return cls(low, high)

    @property
    def least(self) -> Reals:
        """The point that is nearest to idle."""
        return np.clip(np.zeros(len(self.low)), self.low, self.high)

    def hold(self, point: Reals) -> bool:
        return bool(np.maximum(self.low - point, point - self.high).max() <= FLOAT_ERROR_KW)

    def held_at_least(self, columns: Flags) -> "Bounds":
        return Bounds(*(np.where(columns, self.least, side) for side in self))


@dataclass(frozen=True)
class BoundedSet:
    """The points `origin + step`, for each step in `steps`."""

    origin: Reals
    steps: Polytope
    polytope: Polytope  # with the bounds as its sides, which needn't hold idle

    def point_at(self, step: Reals) -> Reals:
        if not self.origin.any():
            return step
        high, low = self.polytope.sides
        exact = np.clip(self.origin + step, -low, high)
        for point in (without_float_error(exact, -low, high), exact):
            if self.polytope.holds(point):
                return point
        raise RuntimeError("no point of a cohort's set could be found and confirmed")


def within_bounds(polytope: Polytope, bounds: Bounds) -> BoundedSet:
    """If the set has no such point, the bounds give way towards idle, as little as they can.

    They never give way in the other direction, so a member is not asked for more than it has.
    """
    origin = _least_point(_narrowed(polytope, bounds), bounds.least)
    if origin is None:
        least = bounds.least
        ends = (np.where(least == 0, side, least) for side in bounds)
        relaxed = _narrowed(polytope, _widened_to(Bounds(*ends), np.zeros(len(least))))
        origin = nearest_with_total(relaxed, least, np.sign(least), abs(least).sum())
    bounded = _narrowed(polytope, _widened_to(bounds, origin))
    steps = replace(
        bounded,
        bounds=bounded.bounds - bounded.normals @ origin,
        sides=np.maximum(bounded.sides - [origin, -origin], 0.0),
    )
    return BoundedSet(origin, steps, bounded)


def without_float_error(point: Reals, low: Reals, high: Reals) -> Reals:
    """So that 1.1 and 0.2 make 1.3."""
    return np.clip(np.round(point, 12), low, high)


def _least_point(bounded: Polytope, least: Reals) -> Reals | None:
    """Other members may have to make room for those that can't be idle."""
    if bounded.holds(least):
        return least
    if (bounded.sides.sum(axis=0) < 0).any():
        return None
    for within in (with_room_to_round(bounded), bounded):
        if (point := nearest(within, least)) is not None:
            for each in (np.clip(np.round(point, 6), -bounded.sides[1], bounded.sides[0]), point):
                if bounded.holds(each, slack_kw=FLOAT_ERROR_KW / 2):
                    return each
    return None


def _narrowed(polytope: Polytope, bounds: Bounds) -> Polytope:
    return replace(polytope, sides=np.minimum(polytope.sides, [bounds.high, -bounds.low]))


def _widened_to(bounds: Bounds, point: Reals) -> Bounds:
    return Bounds(np.minimum(bounds.low, point), np.maximum(bounds.high, point))
