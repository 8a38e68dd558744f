"""How much of a reading's reactive power can be its inverter's volt-var response.

A reading has the mean voltage at best, and the mean of a curve is not the curve at the mean. But a
straight line that lies above the curve, over the voltages that there can have been, also lies above
its mean at the mean voltage. The lowest such line is the most that can be concluded.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from app.operations.compliance.findings import Sample
from app.operations.compliance.history import History, Shares
from app.operations.compliance.regions import AXES, reach_of_any
from app.operations.inputs.curves import Points, knees_v, kvar_at
from app.operations.inputs.given_curves import Terminals

# For the meter's error, and the drop between it and the inverter.
VOLTAGE_TOLERANCE_PU = 0.01
# A voltage further than this from nominal is not the one across the terminals.
_PLAUSIBLE_PU = 0.2


class Range(NamedTuple):
    low: float
    high: float

    def reach(self, way: complex) -> float:
        """How far reactive power in this range goes along a direction."""
        return way.imag * (self.high if way.imag > 0 else self.low)


class Response(NamedTuple):
    """The mean kvar that the inverter may have given, and what is left of that if it is trusted."""

    possible: Range
    required: Range


NO_RESPONSE = Response(Range(0.0, 0.0), Range(0.0, 0.0))


class _Line(NamedTuple):
    """With this slope, the heights at 0 V that clear any part of the curves, and all of one."""

    kvar_per_v: float
    over_any_part: float
    over_whole: float


class ResponseJudge:
    """For one customer's readings that meet the same stretches."""

    def __init__(
        self, history: History, customer_id: str, shares: Shares, tolerance_kw: float
    ) -> None:
        self._tolerance_kw = tolerance_kw
        found = [history.volt_var(stretch, customer_id) for stretch, _ in shares]
        self._curves = tuple(sorted({points for each in found for points in each.curves}))
        self._terminals = history.inverters.terminals(customer_id) if self._curves else None
        if self._terminals is None:
            return
        self._limits_pu = Range(
            min(each.v_min_pu for each in found), max(each.v_max_pu for each in found)
        )
        counted_on = {each.counted_on for each in found}
        self._counted_on = counted_on.pop() if len(counted_on) == 1 else None
        self._idle_and_room_kw = _idle_and_room_kw(history, customer_id, shares)

    def response(self, sample: Sample) -> Response:
        if self._terminals is None or sample.site_kvar is None:
            return NO_RESPONSE
        mean_v, any_v = self._voltages(sample, self._terminals)
        active = self._active_share(sample) if self._counted_on else 0.0
        possible, required = [], []
        for sign in (-1, 1):
            lines = _lines_above(self._curves, self._counted_on, any_v, sign)
            possible.append(sign * _lowest(lines, mean_v, 0.0))
            required.append(sign * _lowest(lines, mean_v, active))
        return Response(Range(*possible), Range(*required))

    def _voltages(self, sample: Sample, terminals: Terminals) -> tuple[Range, Range]:
        """Where the mean voltage was, and where the voltage was at any moment."""
        nominal_v, voltage_v = terminals.nominal_v, sample.voltage_v
        margin_v = VOLTAGE_TOLERANCE_PU * nominal_v
        low_v, high_v = (nominal_v * limit for limit in self._limits_pu)
        if voltage_v is None or abs(voltage_v / nominal_v - 1) > _PLAUSIBLE_PU:
            anywhere = Range(low_v - margin_v, high_v + margin_v)
            return anywhere, anywhere
        any_v = Range(min(low_v, voltage_v) - margin_v, max(high_v, voltage_v) + margin_v)
        # Of several phases a meter may give the highest, and the curve goes by their mean.
        least_v = voltage_v - margin_v if terminals.ports == 1 else any_v.low
        return Range(least_v, voltage_v + margin_v), any_v

    def _active_share(self, sample: Sample) -> float:
        """The least share of the time in which it had flexible power, if it kept to its limits."""
        shares = (
            (way.real * sample.site_kw - idle_kw - self._tolerance_kw) / room_kw
            for way, (idle_kw, room_kw) in zip(AXES, self._idle_and_room_kw, strict=False)
            if room_kw > 0
        )
        return min(max([0.0, *shares]), 1.0)


def _idle_and_room_kw(
    history: History, customer_id: str, shares: Shares
) -> list[tuple[float, float]]:
    """For export and for import: the most that the fixed load shows, and the room beyond it."""
    idle_kw, room_kw = [0.0, 0.0], [0.0, 0.0]
    for stretch, share in shares:
        limits = history.limits(stretch, customer_id, with_kvar=False)
        if limits.load is None:
            return []
        for side, reach_kw in enumerate(reach_of_any(limits.widest, AXES[:2])):
            own_kw = AXES[side].real * limits.load.at_meter.real + limits.load.error.real
            idle_kw[side] += share * own_kw
            room_kw[side] = max(room_kw[side], reach_kw - own_kw)
    return list(zip(idle_kw, room_kw, strict=True))


def _lowest(lines: Sequence[_Line], mean_v: Range, active: float) -> float:
    return min(
        slope * (mean_v.high if slope > 0 else mean_v.low) + active * whole + (1 - active) * part
        for slope, part, whole in lines
    )


@lru_cache(1024)
def _lines_above(
    curves: tuple[Points, ...], counted_on: Points | None, any_v: Range, sign: int
) -> list[_Line]:
    """Of the curves times the sign. Any slope is sound, and the best joins two knees."""
    volts = [any_v.low, *(v for v in knees_v(curves) if any_v.low < v < any_v.high), any_v.high]
    any_part = [(v, max(0.0, *(sign * kvar_at(each, v) for each in curves))) for v in volts]
    whole = [(v, sign * kvar_at(counted_on, v)) for v in volts] if counted_on else any_part
    slopes = {
        (q1 - q0) / (v1 - v0)
        for outline in (any_part, whole)
        for (v0, q0), (v1, q1) in combinations(outline, 2)
    }
    return [
        _Line(slope, *(max(q - slope * v for v, q in outline) for outline in (any_part, whole)))
        for slope in slopes | {0.0}
    ]
