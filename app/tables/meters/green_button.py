"""Green Button XML: the Atom feed of NAESB's ESPI.

Its entries are usage points, their meter readings, and each reading's type and blocks of
intervals. Links tie them together. Where an export leaves those out, their order does.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone, tzinfo
from functools import partial
from typing import NoReturn
from xml.parsers import expat

import numpy as np

from app.intervals import LATEST
from app.schemas.measurements import LONGEST_READING
from app.schemas.tables import MeterOptions
from app.tables.evidence import UNITS, Unit
from app.tables.faults import CellError, Faults
from app.tables.meters.channels import Channel, Flow, Source, are_running_totals, mean_values
from app.tables.meters.findings import Findings
from app.tables.meters.sites import Site, Sites
from app.tables.sheets import shown
from solver_core.errors import InputError, InputProblem
from solver_core.readers.text import decode

MAX_ELEMENTS = 60_000_000
MAX_ENTRIES = 500_000
_MAX_DEPTH = 32
_PIECE = 1 << 20
_UNITS = {"72": "wh", "38": "w", "73": "varh", "63": "var", "29": "v"}
_DIRECTIONS: dict[str, tuple[Flow, int]] = {
    "1": ("import", -1),
    "19": ("export", 1),
    "4": ("net", -1),
}
_ELECTRICITY = ("", "0", "1", "2")
_NOT_MEANS = ("8", "9")  # the data qualifiers for a maximum and a minimum
# Edited by hand, from a reference day, interpolated, questionable, projected, normalised.
_ESTIMATED = frozenset(("7", "8", "9", "10", "12", "15"))
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters")
_NAMES = ("title", "name", "serialNumber", "id")


@dataclass(eq=False)
class _Entry:
    line: int
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    # For each interval: its start, its duration, its value, and whether it is estimated.
    intervals: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def address(self) -> str:
        return next(iter(self.links.get("self", [])), "")


def is_xml(content: bytes) -> bool:
    head = content[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"<[?!a-zA-Z][^,;\t>]*[ >]", head))


def read_green_button(
    content: bytes,
    sites: Sites,
    options: MeterOptions,
    findings: Findings,
    advance: Callable[[float], None],
) -> Source:
    feed = _Feed(_Parser().entries(content, advance))
    if not feed.of_kind["IntervalBlock"]:
        _refuse("is XML, but not Green Button with intervals: it has no IntervalBlock")
    blocks: defaultdict[_Entry | None, defaultdict[_Entry | None, list[_Entry]]]
    blocks = defaultdict(partial(defaultdict, list))
    for block in feed.of_kind["IntervalBlock"]:
        point = feed.owner(feed.owner(block, "MeterReading") or block, "UsagePoint")
        if point and point.fields.get("kind", "0") != "0":
            findings.name("left_out", "a usage point that is not of electricity")
        else:
            blocks[point][feed.type_of(block)].append(block)
    faults = Faults("line")
    channels: defaultdict[Site, list[Channel]] = defaultdict(list)
    for point, by_type in blocks.items():
        line, names = point.line if point else 1, _names(point)
        try:
            own = [_channel(kind, its, options, findings) for kind, its in by_type.items()]
            if not any(own):
                continue
            site = sites.owner(names, options.customer if len(blocks) == 1 else None)
        except CellError as error:
            if sites.passes_over(error, faults) and len(blocks) > 1 and names:
                findings.name("unknown_meters", names[0][:60])
            else:
                faults.add(line, "", error.message)
        else:
            name = point.address if point else ""
            channels[site] += _finest([replace(c, name=name + c.name) for c in own if c], findings)
    faults.raise_any()
    return Source({site: own.copy for site, own in channels.items()}, feed.zone())


class _Parser:
    """Nothing is kept of the document but its entries, so it can be large."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._path: list[str] = []
        self._text: list[str] = []
        self._interval: dict[str, str] | None = None
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._open, self._close
        self._expat.CharacterDataHandler = self._text.append
        self._expat.StartDoctypeDeclHandler = lambda *_: _refuse(
            "is a web page, or XML with a DTD, which is unsafe"
        )

    def entries(self, content: bytes, advance: Callable[[float], None]) -> list[_Entry]:
        text = decode(content)[0].lstrip()
        if text.count("<") > 2 * MAX_ELEMENTS:
            _refuse(f"has over {MAX_ELEMENTS:,} XML elements: send it in parts")
        try:
            for at in range(0, len(text), _PIECE):
                self._expat.Parse(text[at : at + _PIECE])
                advance(at / len(text))
            self._expat.Parse("", True)
        except expat.ExpatError as error:
            _refuse(f"is XML that is damaged or cut short: {error}")
        return self._entries

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        self._path.append(name)
        self._text.clear()
        if len(self._path) > _MAX_DEPTH or len(self._entries) > MAX_ENTRIES:
            _refuse("is XML that is too deep, or has too many entries")
        if name == "IntervalReading":
            self._interval = {}
        elif name == "entry" or not self._entries:
            self._entries.append(_Entry(self._expat.CurrentLineNumber))
        if name == "link":
            links = self._entries[-1].links.setdefault(attributes.get("rel", ""), [])
            links.append(attributes.get("href", "").rstrip("/"))
        elif name in _KINDS:
            if self._entries[-1].kind not in ("", name):
                self._entries.append(_Entry(self._expat.CurrentLineNumber))
            self._entries[-1].kind = name

    def _close(self, _tag: str) -> None:
        name, text = self._path.pop(), "".join(self._text).strip()
        self._text.clear()
        if self._interval is None:
            if text:
                self._entries[-1].fields.setdefault(name, text[:200])
        elif name == "IntervalReading":
            self._entries[-1].intervals.extend(self._figures(self._interval))
            self._interval = None
        elif name != "quality" or text in _ESTIMATED or name not in self._interval:
            self._interval[name] = text

    def _figures(self, interval: dict[str, str]) -> list[float]:
        try:
            figures = [
                float(interval.get(name) or "nan") for name in ("start", "duration", "value")
            ]
        except ValueError:
            line = f"line {self._expat.CurrentLineNumber}"
            raise InputError(
                InputProblem(line, "has an IntervalReading that is not numbers")
            ) from None
        return [*figures, interval["quality"] in _ESTIMATED if "quality" in interval else np.nan]


class _Feed:
    def __init__(self, entries: Sequence[_Entry]) -> None:
        self.of_kind: defaultdict[str, list[_Entry]] = defaultdict(list)
        self._at: dict[tuple[str, str], _Entry] = {}
        self._before: dict[_Entry, dict[str, _Entry]] = {}
        self._place: dict[_Entry, int] = {}
        latest: dict[str, _Entry] = {}
        for entry in entries:
            self._place[entry] = len(self.of_kind[entry.kind])
            self.of_kind[entry.kind].append(entry)
            self._before[entry], latest = latest, latest | {entry.kind: entry}
            self._at[entry.kind, entry.address] = entry
        for entry in entries:
            for address in entry.links.get("related", ()):
                if entry.kind != "ReadingType":
                    self._at.setdefault((entry.kind, address), entry)

    def owner(self, entry: _Entry, kind: str) -> _Entry | None:
        """The entry of that kind whose address leads to this one's, or else the last before it."""
        for address in (entry.address, *entry.links.get("up", ())):
            parts = address[:1000].split("/")
            for length in range(len(parts) if address else 0, 0, -1):
                if found := self._at.get((kind, "/".join(parts[:length]) or "/")):
                    return found
        return self._before[entry].get(kind) or next(iter(self.of_kind[kind]), None)

    def type_of(self, block: _Entry) -> _Entry | None:
        reading, types = self.owner(block, "MeterReading"), self.of_kind["ReadingType"]
        for entry in filter(None, (block, reading)):
            for address in filter(None, entry.links.get("related", ())):
                if found := self._at.get(("ReadingType", address)):
                    return found
        if reading and len(types) == len(self.of_kind["MeterReading"]):
            return types[self._place[reading]]
        return self._before[block].get("ReadingType") or next(iter(types), None)

    def zone(self) -> tzinfo | None:
        """The standard offset, since the feed's own times are in UTC."""
        for entry in self.of_kind["LocalTimeParameters"]:
            if re.fullmatch(r"-?[0-4]?[0-9]{1,4}", offset_s := entry.fields.get("tzOffset", "")):
                return timezone(timedelta(seconds=int(offset_s)))
        return None


def _names(point: _Entry | None) -> list[str]:
    """Any of which may be in the register."""
    if point is None:
        return []
    names = [point.address.rpartition("/")[2], *(point.fields.get(name, "") for name in _NAMES)]
    return [name for name in names if name]


def _meaning(kind: dict[str, str], options: MeterOptions) -> tuple[Flow, int, Unit] | None:
    """None for what is neither power nor voltage."""
    unit = UNITS.get(_UNITS.get(kind["uom"], "") if "uom" in kind else options.unit or "")
    if "uom" not in kind and not unit:
        raise CellError("the feed has no ReadingType with a uom: say its unit in ?unit=")
    if not unit or kind.get("commodity", "") not in _ELECTRICITY:
        return None
    if not unit.is_energy and kind.get("dataQualifier") in _NOT_MEANS:
        return None
    if not re.fullmatch(r"-?[0-9]", power := kind.get("powerOfTenMultiplier", "0")):
        raise CellError(f"{shown(power)} is not a power of ten for a reading")
    unit = replace(unit, scale=unit.scale * 10.0 ** int(power))
    if unit.figure == "voltage_v":
        return "voltage", 1, unit
    if (direction := kind.get("flowDirection", "0")) == "0":
        if not options.positive:
            raise CellError("the feed has no flowDirection: say it in ?positive=import or export")
        direction = "1" if options.positive == "import" else "19"
    if direction not in _DIRECTIONS:
        return None
    flow, sign = _DIRECTIONS[direction]
    return "reactive" if unit.figure == "site_kvar" else flow, sign, unit


def _channel(
    reading_type: _Entry | None, blocks: Sequence[_Entry], options: MeterOptions, findings: Findings
) -> Channel | None:
    kind = reading_type.fields if reading_type else {}
    described = f"the readings with the uom {shown(kind.get('uom', ''))}"
    if (meaning := _meaning(kind, options)) is None:
        findings.name("left_out", f"{described}, which are not a mean power or voltage")
        return None
    flow, sign, unit = meaning
    intervals = np.concatenate([np.array(block.intervals).reshape(-1, 4) for block in blocks])
    starts_s, lengths_s, values, flags = intervals[np.argsort(intervals[:, 0], kind="stable")].T
    usual_s = kind.get("intervalLength", "")
    lengths_s[np.isnan(lengths_s)] = int(usual_s) if re.fullmatch("[0-9]{1,9}", usual_s) else 0
    fits = lengths_s <= LONGEST_READING.total_seconds()
    if not ((starts_s > 0) & (starts_s < LATEST.timestamp() - 86_400) & (lengths_s >= 1)).all():
        raise CellError("an IntervalReading needs a start in Unix seconds, and a duration")
    if not fits.all():
        findings.name("left_out", "the readings that last over 24 hours")
    if are_running_totals(values, unit):
        findings.name("left_out", f"{described}, which are running totals")
        return None
    is_estimated = np.where(np.isnan(flags), kind.get("defaultQuality") in _ESTIMATED, flags == 1)
    since_s, lasting_s = starts_s[fits].astype(np.int64), lengths_s[fits].astype(np.int64)
    means = sign * mean_values(values[fits], unit, lasting_s) + 0.0
    name = f" {sign} {kind.get('tou', '0')} {kind.get('phase', '') if flow == 'voltage' else ''}"
    channel = Channel(flow, name, since_s, since_s + lasting_s, means, is_estimated[fits])
    return channel if fits.any() else None


def _finest(channels: Sequence[Channel], findings: Findings) -> list[Channel]:
    """A feed may have the same power twice: by the hour and by the day, or in parts and net."""
    has_parts = {"import", "export"} <= {each.flow for each in channels}
    has_net = any(each.flow == "net" for each in channels)
    unwanted = ("net",) if has_parts else ("import", "export") if has_net else ()
    kept: list[Channel] = []
    for channel in sorted(channels, key=lambda each: float(np.median(each.ends_s - each.starts_s))):
        is_new = np.full(len(channel.values), channel.flow not in unwanted)
        for other in kept:
            if (other.flow, other.name) == (channel.flow, channel.name):
                before = np.searchsorted(other.starts_s, channel.ends_s)
                is_new &= (before == 0) | (other.ends_s[before - 1] <= channel.starts_s)
        if not is_new.all():
            findings.name("left_out", "readings of power that the feed also has in another form")
        if is_new.any():
            kept.append(channel.at(is_new))
    return kept


def _refuse(problem: str) -> NoReturn:
    raise InputError(InputProblem("file", problem)) from None
