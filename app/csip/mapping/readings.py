"""Mirrored readings as figures for a meter.

At a site, CSIP-AUS counts import as positive, and at a device, output. Here both become injection.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from app.csip.documents.received import MirrorMeterReading, Reading, ReadingType
from app.intervals import EARLIEST, Span, rfc3339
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
_CLOCK_SKEW = timedelta(minutes=1)
_OUT_OF_STEP = 0.1  # of a period, by which two mirrors may differ and mean the same one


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
            for period, value in _in_the_past(list(_measured(each, kinds[each.mRID], now)), now):
                samples[period][channel] = value
    _join_voltages_to_powers(samples)
    return samples


def is_same_period(first: Span, second: Span) -> bool:
    slack = _OUT_OF_STEP * first.length
    return abs(first.start - second.start) <= slack and abs(first.end - second.end) <= slack


def add_up(first: Collection[Channel], second: Collection[Channel]) -> bool:
    """Whether two mirrors' powers are parts of one: of other phases, or of opposite directions."""
    ours, theirs = ({each for each in side if each.quantity == "kw"} for side in (first, second))
    return bool(ours and theirs) and all(
        {one.direction, other.direction} == {"forward", "reverse"}
        or (one.phase != other.phase and "all" not in (one.phase, other.phase))
        for one in ours
        for other in theirs
    )


def combined(by_mirror: Iterable[Mapping[Channel, float]]) -> dict[Channel, float]:
    """Where two mirrors give the same channel, the larger in size, so that neither hides it."""
    together: dict[Channel, float] = {}
    for values in by_mirror:
        for channel, value in values.items():
            together[channel] = max(value, together.get(channel, value), key=abs)
    return together


def figures_of(
    values: Mapping[Channel, float], expected: Collection[Channel], *, at_site: bool
) -> Figures:
    """A power is None until the values hold all of it, of the channels that its mirrors have."""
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


def _in_the_past(values: list[tuple[Span, float]], now: datetime) -> list[tuple[Span, float]]:
    """Some clients give the time at which they post a mean as its start.

    It would then be judged by the limits that followed it. So where the latest period of a series
    has hardly begun, the whole series is moved back by one period.
    """
    if not values:
        return values
    latest = max(period for period, _ in values)
    if latest.start > now + _CLOCK_SKEW:
        message = f"is at {rfc3339(latest.start)}, which is to come: check the device's clock"
        raise InputError(InputProblem("a Reading", message))
    if latest.start + latest.length / 2 <= now or latest.length.total_seconds() == _INSTANT_S:
        return values
    back = latest.length
    return [(Span(start - back, end - back), value) for (start, end), value in values]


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
    channels = [each for each in expected if each.quantity == quantity]
    by_phase = sorted({each.phase for each in channels} - {"all"})
    for statistics in (["mean"], ["mean", "spot"]):
        for phases in (["all"], by_phase):
            parts = [_whole_of(phase, statistics, channels, values) for phase in phases]
            if parts and all(parts):
                used = [each for part in parts for each in part]
                is_split = {"forward", "reverse"} <= {each.direction for each in used}
                total = sum(_sign(each, at_site, is_split) * values[each] for each in used)
                return round(total, 9) + 0.0
    return None


def _whole_of(
    phase: str,
    statistics: Sequence[str],
    channels: Collection[Channel],
    values: Mapping[Channel, float],
) -> list[Channel]:
    """The best channels that have values and add up to that phase's power, if any do."""
    for statistic in statistics:
        for is_net in (True, False):
            parts = [
                each
                for each in channels
                if (each.phase, each.statistic, each.direction == "net")
                == (phase, statistic, is_net)
            ]
            if parts and all(each in values for each in parts):
                return parts
    return []


def _sign(channel: Channel, at_site: bool, is_split: bool) -> int:
    """A device's only series is its output, whichever direction it is labelled with."""
    if at_site:
        return 1 if channel.direction == "reverse" else -1
    return -1 if is_split and channel.direction == "forward" else 1
