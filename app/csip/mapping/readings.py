"""Mirrored readings as figures for a meter.

At a site, CSIP-AUS counts import as positive, and at a device, output. Here both become injection.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from app.csip.documents.received import MirrorMeterReading, Reading, ReadingType
from app.intervals import EARLIEST, Span
from solver_core.errors import InputError, InputProblem

_IS_SITE = 0b10  # isPremisesAggregationPoint, among the role flags
_QUANTITY_BY_UNIT = {38: "kw", 63: "kvar", 29: "v"}
_REVERSE = 19  # received from the customer
_AVERAGE = 2
_MEAN_OR_SAMPLE = (0, _AVERAGE, 12)  # and so no maximum, minimum or deviation
_NOT_MEASURED = 0b101_0000  # the quality flags for questionable and for projected
_PHASE_BY_CODE = {128: "a", 129: "a", 64: "b", 65: "b", 32: "c", 33: "c"}
_ALL_PHASES = (0, 224)
_BOTH_LEGS = 132  # all of a split-phase supply's power, but a voltage between lines
_INSTANT_S = 1


class Channel(NamedTuple):
    """One series of values. Several may have to be added up for one figure."""

    quantity: str
    phase: str  # or "all"
    direction: str
    statistic: str

    @property
    def name(self) -> str:
        return " ".join(self)

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(*name.split())


Samples = dict[Span, dict[Channel, float]]  # in kW, kvar or V, with the sign that was sent


class Figures(NamedTuple):
    kw: float | None
    kvar: float | None
    voltage_v: float | None


def is_site(role_flags: int) -> bool:
    return bool(role_flags & _IS_SITE)


def channel_of(kind: ReadingType) -> Channel | None:
    """None for a series that Leeway has no use for."""
    quantity, phase = _QUANTITY_BY_UNIT.get(kind.uom), _PHASE_BY_CODE.get(kind.phase)
    if kind.phase in _ALL_PHASES or (kind.phase == _BOTH_LEGS and quantity != "v"):
        phase = "all"
    if quantity is None or phase is None or kind.dataQualifier not in _MEAN_OR_SAMPLE:
        return None
    direction = {1: "forward", _REVERSE: "reverse"}.get(kind.flowDirection, "net")
    return Channel(quantity, phase, direction, "mean" if kind.dataQualifier == _AVERAGE else "spot")


def samples_of(
    series: Sequence[MirrorMeterReading], kinds: Mapping[str, ReadingType], now: datetime
) -> Samples:
    """`kinds` has the type of each series, by its mRID."""
    samples: Samples = defaultdict(dict)
    for each in series:
        if channel := channel_of(kinds[each.mRID]):
            for period, value in _measured(each, kinds[each.mRID], now):
                samples[period][channel] = value
    _join_voltages_to_powers(samples)
    return samples


def figures_of(
    values: Mapping[Channel, float], expected: Collection[Channel], *, at_site: bool
) -> Figures:
    """A power is None until the values hold all of it, of the channels that the mirror has."""
    volts = {channel: value for channel, value in values.items() if channel.quantity == "v"}
    # Beside those of the phases, a voltage with no phase is often one between lines.
    by_phase = [value for channel, value in volts.items() if channel.phase != "all"]
    return Figures(
        _injection("kw", values, expected, at_site),
        _injection("kvar", values, expected, at_site),
        max(by_phase or volts.values(), default=None),
    )


def _measured(
    series: MirrorMeterReading, kind: ReadingType, now: datetime
) -> Iterator[tuple[Span, float]]:
    scale = 10.0 ** (kind.powerOfTenMultiplier - (0 if _QUANTITY_BY_UNIT[kind.uom] == "v" else 3))
    for reading, start_s, duration_s in _timed(series, kind.intervalLength, now):
        if reading.value is None or int(reading.qualityFlags, 16) & _NOT_MEASURED:
            continue
        if reading.timePeriod is not None:
            start_s, duration_s = reading.timePeriod.start, reading.timePeriod.duration
        start = EARLIEST + timedelta(seconds=start_s)
        period = Span(start, start + timedelta(seconds=duration_s or _INSTANT_S))
        yield period, round(reading.value * scale, 9)


def _join_voltages_to_powers(samples: Samples) -> None:
    """A measurement needs a power, and clients send one as a mean and the other as an instant."""
    powered = {p for p, values in samples.items() if any(c.quantity == "kw" for c in values)}
    in_order = sorted(powered)
    for period in samples.keys() - powered:
        begun = bisect_left(in_order, period.end, key=lambda each: each.start)
        if not begun or in_order[begun - 1].end < period.start:
            continue
        joined = samples[in_order[begun - 1]]
        for channel, value in samples[period].items():
            if channel.quantity == "v":
                joined[channel] = max(value, joined.get(channel, value))


def _timed(
    series: MirrorMeterReading, length_s: int, now: datetime
) -> Iterator[tuple[Reading, int, int]]:
    """Each reading, with the start and duration that it has unless it gives its own."""
    if series.reading is not None:
        yield series.reading, (series.lastUpdateTime or int(now.timestamp())) - length_s, length_s
    for each in series.sets:
        whole = each.timePeriod
        step_s = length_s or whole.duration // max(len(each.readings), 1)
        for index, reading in enumerate(each.readings):
            # A set that lacks some of its readings can place the rest only by their own times.
            if reading.timePeriod is None and step_s * len(each.readings) != whole.duration:
                message = "needs a timePeriod, unless the readings exactly fill that of their set"
                raise InputError(
                    InputProblem(f"MirrorMeterReading {series.mRID}: each Reading", message)
                )
            yield reading, whole.start + index * step_s, step_s


def _injection(
    quantity: str, values: Mapping[Channel, float], expected: Collection[Channel], at_site: bool
) -> float | None:
    for parts in _ways_to_total([each for each in expected if each.quantity == quantity]):
        if parts and all(each in values for each in parts):
            is_split = len({each.direction for each in parts}) > 1
            total = sum(_sign(each, at_site, is_split) * values[each] for each in parts)
            return round(total, 9) + 0.0
    return None


def _ways_to_total(channels: Collection[Channel]) -> Iterator[list[Channel]]:
    """Sets of channels that each add up to the whole power, the best first."""
    for statistic in ("mean", "spot"):
        for is_total in (True, False):
            for is_net in (True, False):
                yield [
                    each
                    for each in channels
                    if (each.statistic, each.phase == "all", each.direction == "net")
                    == (statistic, is_total, is_net)
                ]


def _sign(channel: Channel, at_site: bool, is_split: bool) -> int:
    """A device's only series is its output, whichever direction it is labelled with."""
    return 1 if channel.direction == "reverse" or not (at_site or is_split) else -1
