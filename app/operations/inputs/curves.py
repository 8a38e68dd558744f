"""Arithmetic on volt-var curves: points of volts and kvar that never rise, flat beyond the ends.

An inverter may give any part of its curve, so one curve *holds* another if, at every voltage, the
other lies between it and zero.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise

from solver_core.formats.case import MAX_CURVE_POINTS

Points = tuple[tuple[float, float], ...]

FLOAT_ERROR_KVAR = 1e-6
_DIGITS = 9


def kvar_at(points: Points, volts: float) -> float:
    if volts <= points[0][0]:
        return points[0][1]
    for (v0, q0), (v1, q1) in pairwise(points):
        if volts <= v1:
            return q0 + (q1 - q0) * (volts - v0) / (v1 - v0)
    return points[-1][1]


def peak_kvar(points: Points) -> float:
    return max(abs(kvar) for _, kvar in points)


def knees_v(curves: Iterable[Points]) -> list[float]:
    """Between these, each curve is straight, and crosses neither another nor zero."""
    curves = [*curves]
    found = sorted({volts for points in curves for volts, _ in points})
    for v0, v1 in pairwise(found.copy()):
        ends = [(0.0, 0.0), *((kvar_at(each, v0), kvar_at(each, v1)) for each in curves)]
        for (a0, a1), (b0, b1) in combinations(ends, 2):
            if (a0 - b0) * (a1 - b1) < 0:
                found.append(v0 + (v1 - v0) * (a0 - b0) / ((a0 - b0) - (a1 - b1)))
    return sorted({round(volts, _DIGITS) for volts in found})


def largest_gap_kvar(one: Points, other: Points) -> float:
    return max(abs(kvar_at(one, volts) - kvar_at(other, volts)) for volts, _ in (*one, *other))


def holds(outer: Points, inner: Points) -> bool:
    return all(
        min(kvar_at(outer, volts), 0) - FLOAT_ERROR_KVAR
        <= kvar_at(inner, volts)
        <= max(kvar_at(outer, volts), 0) + FLOAT_ERROR_KVAR
        for volts in knees_v([outer, inner])
    )


def opposed_at_v(curves: Sequence[Points]) -> float | None:
    """A voltage at which one injects and another absorbs. No single curve holds such a pair."""
    knees = knees_v(curves)
    for volts in (*knees, *((v0 + v1) / 2 for v0, v1 in pairwise(knees))):
        kvars = [kvar_at(points, volts) for points in curves]
        if min(max(kvars), -min(kvars)) > FLOAT_ERROR_KVAR:
            return volts
    return None


def holding_all(curves: Sequence[Points]) -> Points:
    """The least curve that holds these, or a little more if that has too many points for a case.

    They must not be opposed.
    """
    for points in curves:
        if all(holds(points, other) for other in curves):
            return points
    outline = []
    for volts in knees_v(curves):
        furthest = max((kvar_at(each, volts) for each in curves), key=abs)
        outline.append((volts, round(furthest, _DIGITS) + 0.0))
    for point in outline.copy():
        rest = tuple(each for each in outline if each != point)
        if rest and abs(kvar_at(rest, point[0]) - point[1]) < FLOAT_ERROR_KVAR / 100:
            outline.remove(point)
    while len(outline) > MAX_CURVE_POINTS:
        _merge_outwards(outline)
    return tuple(outline)


def _merge_outwards(outline: list[tuple[float, float]]) -> None:
    """Replace two neighbours on one side of zero by the outer corner of the box that they span."""
    _, at = min(
        ((v1 - v0) * (q0 - q1), at)
        for at, ((v0, q0), (v1, q1)) in enumerate(pairwise(outline))
        if q1 > FLOAT_ERROR_KVAR or q0 < -FLOAT_ERROR_KVAR
    )
    (v0, q0), (v1, q1) = outline[at : at + 2]
    outline[at : at + 2] = [(v1, q0) if q0 > 0 else (v0, q1)]
