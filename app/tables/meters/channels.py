"""From a meter's channels, whichever format they came in, to the power at its site."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.tables.evidence import Unit
from app.tables.faults import Faults
from app.tables.meters.findings import Findings
from app.tables.meters.history import Floats
from app.tables.meters.sites import Site

Whole = NDArray[np.int64]
Truths = NDArray[np.bool_]
# The first three are parts of the site's power, and `net` is all of it.
Flow = Literal["import", "controlled", "export", "net", "reactive", "voltage"]
POWER_FLOWS = ("import", "controlled", "export", "net")

_LEAST_TOTAL_KWH = 20
_DECIMALS = 9  # finer than any meter, and coarse enough to undo the rounding of a sum


@dataclass(frozen=True)
class Channel:
    """One register's values: mean kW or kvar with export positive, or volts. NaN is missing.

    A site's channels of one flow add up, unless they have the same name, which makes them one.
    """

    flow: Flow
    name: str
    starts_s: Whole
    ends_s: Whole
    values: Floats
    is_estimated: Truths

    def at(self, chosen: Whole | Truths) -> "Channel":
        arrays = (self.starts_s, self.ends_s, self.values, self.is_estimated)
        return Channel(self.flow, self.name, *(each[chosen] for each in arrays))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Source:
    """A file's channels. Each site's are made when asked for, so that only one's are held."""

    channels: dict[Site, Callable[[], list[Channel]]]
    zone: tzinfo | None  # the file's own, if it says
    faults: Faults = field(default_factory=Faults)  # those found in making them


@dataclass(frozen=True)
class MeterSeries:
    """A site's readings in order, with times in Unix seconds.

    `figures` has `site_kw`, and those of `site_kvar`, `voltage_v`, `controlled_kw` and `export_kw`
    that the file gives, with NaN where it doesn't. The last two are registers that `site_kw`
    includes, and `has_import` says where it includes the import register.
    """

    starts_s: Whole
    ends_s: Whole
    figures: dict[str, Floats]
    is_estimated: Truths
    has_import: Truths


class _Aligned(NamedTuple):
    """A channel over the site's periods."""

    values: Floats
    is_listed: Truths
    is_estimated: Truths


def mean_values(values: Floats, unit: Unit, lengths_s: Whole | int) -> Floats:
    if not unit.is_energy and unit.scale == 1:
        return values
    with np.errstate(over="ignore", invalid="ignore"):  # such values are refused later
        return np.round(
            values * unit.scale * (3600 / lengths_s if unit.is_energy else 1), _DECIMALS
        )


def are_running_totals(energies: Floats, unit: Unit) -> bool:
    """Whether values in order of time are a register's count, which only ever rises."""
    known = np.abs(energies[~np.isnan(energies)])
    rises = np.diff(known)
    if not unit.is_energy or len(rises) < 2 or (rises < 0).any() or not rises.any():
        return False
    if known[0] < _LEAST_TOTAL_KWH / unit.scale:
        return False
    # A day's load can rise steadily too, but hardly from so far above its steps.
    return bool(known[0] / (20 if len(rises) > 12 else 100) > rises.max())


def without_repeats(channel: Channel, findings: Findings) -> tuple[Channel, Whole, Whole]:
    """In order of time, with one value for each period: a measured one, and then the last.

    Also the positions of the values that were dropped though they differ, and of those kept.
    """
    starts_s, ends_s, values = channel.starts_s, channel.ends_s, channel.values
    if (starts_s[1:] > starts_s[:-1]).all():
        return channel, starts_s[:0], starts_s[:0]
    merit = np.where(np.isnan(values), 0, 2 - channel.is_estimated)
    order = np.lexsort((merit, ends_s, starts_s))
    earlier, later = order[:-1], order[1:]
    repeats = (starts_s[earlier] == starts_s[later]) & (ends_s[earlier] == ends_s[later])
    are_rivals = repeats & (merit[earlier] == merit[later]) & (merit[later] > 0)
    differ = are_rivals & (values[earlier] != values[later])
    if channel.flow in POWER_FLOWS:
        findings.counts["repeats"] += int((are_rivals & ~differ).sum())
    return channel.at(order[np.append(~repeats, True)]), earlier[differ], later[differ]


def site_series(channels: Sequence[Channel], findings: Findings) -> MeterSeries | None:
    """None if there is no power. Of two values for one channel and period, the later counts."""
    flows: defaultdict[Flow, list[Channel]] = defaultdict(list)
    for channel in _joined(channels, findings):
        flows[channel.flow].append(channel)
    powers = [each for flow, own in flows.items() if flow in POWER_FLOWS for each in own]
    if not powers:
        return None
    starts_s, ends_s = _periods(powers)
    aligned = {flow: [_over(c, starts_s, ends_s) for c in own] for flow, own in flows.items()}
    sums = {flow: _sum(own) for flow, own in aligned.items() if flow != "voltage"}
    parts = [each for flow, each in sums.items() if flow in POWER_FLOWS]
    site = _sum(parts)
    figures = {"site_kw": site.values}
    named: dict[Flow, tuple[str, int]] = {
        "reactive": ("site_kvar", 1),
        "controlled": ("controlled_kw", -1),
        "export": ("export_kw", 1),
    }
    for flow, (name, sign) in named.items():
        if flow in sums:
            figures[name] = sign * sums[flow].values + 0.0
    if "voltage" in aligned:
        figures["voltage_v"] = _mean_of_phases(aligned["voltage"])
    is_known = ~np.isnan(site.values)
    if "import" in sums and "export" in sums:
        # Some files list only the direction that isn't zero. Otherwise, a row has been lost.
        is_known &= ~((site.values == 0) & (_has_gap(sums["import"]) | _has_gap(sums["export"])))
    findings.counts["missing_values"] += int((~is_known).sum())
    findings.counts["estimated"] += int(site.is_estimated[is_known].sum())
    if not is_known.any():
        return None
    has_import = sums["import"].is_listed if "import" in sums else np.zeros_like(is_known)
    return MeterSeries(
        starts_s[is_known],
        ends_s[is_known],
        {name: values[is_known] for name, values in figures.items()},
        site.is_estimated[is_known],
        has_import[is_known],
    )


def _joined(channels: Sequence[Channel], findings: Findings) -> list[Channel]:
    pieces: defaultdict[tuple[str, str], list[Channel]] = defaultdict(list)
    for channel in channels:
        if len(channel.values):
            pieces[channel.flow, channel.name].append(channel)
    joined = []
    for own in pieces.values():
        names = ("starts_s", "ends_s", "values", "is_estimated")
        arrays = {name: np.concatenate([getattr(each, name) for each in own]) for name in names}
        channel, superseded, _ = without_repeats(replace(own[0], **arrays), findings)  # type: ignore[arg-type]
        findings.counts["revised"] += len(superseded)
        joined.append(channel)
    return joined


def _has_periods(channel: Channel, starts_s: Whole, ends_s: Whole) -> bool:
    return np.array_equal(channel.starts_s, starts_s) and np.array_equal(channel.ends_s, ends_s)


def _periods(channels: Sequence[Channel]) -> tuple[Whole, Whole]:
    """Where the channels' periods differ in length, the longer ones."""
    first = channels[0]
    if all(_has_periods(each, first.starts_s, first.ends_s) for each in channels[1:]):
        return first.starts_s, first.ends_s
    starts_s = np.concatenate([each.starts_s for each in channels])
    ends_s = np.concatenate([each.ends_s for each in channels])
    order = np.lexsort((-ends_s, starts_s))
    starts_s, ends_s = starts_s[order], ends_s[order]
    goes_further = np.append(True, ends_s[1:] > np.maximum.accumulate(ends_s)[:-1])
    return starts_s[goes_further], ends_s[goes_further]


def _over(channel: Channel, starts_s: Whole, ends_s: Whole) -> _Aligned:
    if _has_periods(channel, starts_s, ends_s):
        return _Aligned(channel.values, np.ones(len(starts_s), bool), channel.is_estimated)
    # Of the channel's own periods that overlap, the first counts.
    reached_s = np.maximum.accumulate(channel.ends_s)
    channel = channel.at(np.append(True, channel.starts_s[1:] >= reached_s[:-1]))
    edges_s = np.column_stack([channel.starts_s, channel.ends_s]).ravel()

    def integral(values: Floats | Truths) -> Floats:
        areas = values * (channel.ends_s - channel.starts_s)
        running = np.append(0.0, np.repeat(np.cumsum(areas), 2))[:-1]
        over: Floats = np.interp(ends_s, edges_s, running) - np.interp(starts_s, edges_s, running)
        return over

    is_missing = np.isnan(channel.values)
    known_s, missing_s = integral(~is_missing), integral(is_missing)
    total = integral(np.where(is_missing, 0.0, channel.values))
    if channel.flow == "voltage":
        values = total / np.where(known_s > 0.5, known_s, np.nan)
    else:
        values = np.where((known_s < 0.5) | (missing_s > 0.5), np.nan, total / (ends_s - starts_s))
    is_listed, is_estimated = known_s + missing_s > 0.5, integral(channel.is_estimated) > 0.5
    return _Aligned(np.round(values, _DECIMALS), is_listed, is_estimated)


def _sum(parts: Sequence[_Aligned]) -> _Aligned:
    """A part that isn't listed adds nothing, as a night register doesn't by day."""
    if len(parts) == 1:
        return parts[0]
    is_listed = np.logical_or.reduce([each.is_listed for each in parts])
    total = np.sum([np.where(each.is_listed, each.values, 0.0) for each in parts], axis=0)
    values = np.where(is_listed, np.round(total, _DECIMALS), np.nan)
    return _Aligned(values, is_listed, np.logical_or.reduce([each.is_estimated for each in parts]))


def _has_gap(part: _Aligned) -> Truths:
    listed = part.is_listed
    return ~listed & np.logical_or.accumulate(listed) & np.logical_or.accumulate(listed[::-1])[::-1]


def _mean_of_phases(phases: Sequence[_Aligned]) -> Floats:
    """A single-phase meter may report 0 V for the other two."""
    if len(phases) == 1:
        return phases[0].values
    volts = np.array([each.values for each in phases])
    is_live = volts > 0
    live = is_live.sum(axis=0)
    total = np.where(is_live, volts, 0.0).sum(axis=0)
    mean: Floats = np.round(total / np.where(live, live, np.nan), _DECIMALS)
    return mean
