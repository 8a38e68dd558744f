"""AEMO's NEM12 files: a 200 record for each channel, and a 300 record for each of its days.

nemreader makes an object of every value, and passes over a damaged day with only a line in its
log. This keeps the values in arrays, and names the row of each fault.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache, partial

import numpy as np

from app.intervals import EARLIEST, LATEST
from app.schemas.tables import zone_named
from app.tables.evidence import UNITS, Unit
from app.tables.faults import CellError, Faults
from app.tables.meters.channels import Channel, Flow, Source, mean_values
from app.tables.meters.findings import Findings
from app.tables.meters.sites import Site, Sites
from app.tables.sheets import Cell, Row, Unreadable, shown
from app.tables.table import as_text
from app.tables.zones import NEM_TIME

_DAY_S, _DAY_MIN = 86_400, 1440
_MEASURED, _ESTIMATED, _NULL = range(3)
# V says that 400 records follow. What they don't cover is not known to be measured.
_QUALITIES = {"A": _MEASURED, "N": _NULL} | dict.fromkeys("ESFV", _ESTIMATED)
_QUALITY = re.compile(r"[AESFNV](\d\d)?", re.IGNORECASE | re.ASCII)
# By a suffix's letter: the flow and its sign. Each has a main meter, the mean of the main and the
# check meter, and the check meter, of which the first that is there counts.
_LETTERS: dict[str, tuple[Flow, int]] = {
    "EDF": ("import", -1),
    "BAC": ("export", 1),
    "QPR": ("reactive", -1),
    "KJL": ("reactive", 1),
}
_FIGURES = {"reactive": "site_kvar", "voltage": "voltage_v"}
_WESTERN_MARKET = {"Australia/Perth": timezone(timedelta(hours=8))}


@dataclass
class _Stream:
    """The days of one channel, in one unit and at one length."""

    suffix: str
    unit: Unit
    per_day: int
    days: "array[int]" = field(default_factory=lambda: array("q"))  # since 1970
    updates: "array[int]" = field(default_factory=lambda: array("q"))
    values: "array[float]" = field(default_factory=lambda: array("d"))
    qualities: bytearray = field(default_factory=bytearray)


def is_nem(head: Sequence[Row]) -> bool:
    """By its first rows. Some distributors leave out the 100 record."""
    kinds = [(as_text(cells[0]), cells) for _, cells in head if len(cells) > 1]
    has_header = any(k == "100" and str(cells[1]).upper()[:3] == "NEM" for k, cells in kinds)
    has_channel = any(k == "200" and len(c) > 8 and str(c[7]).lower() in UNITS for k, c in kinds)
    return has_header or (has_channel and any(kind == "300" for kind, _ in kinds))


class Nem12:
    """Gathers any number of files, since a zip may hold one for each day."""

    def __init__(self, sites: Sites, findings: Findings, zone: str | None) -> None:
        self._sites, self._findings, self._zone = sites, findings, zone
        self._streams: defaultdict[Site, dict[tuple[str, Unit, int], _Stream]] = defaultdict(dict)
        self._stream: _Stream | None = None  # None while a channel is passed over
        self._last = ""

    def read(self, rows: Iterable[Row], name: str, advance: Callable[[int], None]) -> None:
        faults, self._stream, self._last = Faults(), None, ""
        for number, cells in rows:
            advance(number)
            kind = as_text(cells[0])
            try:
                self._read_record(kind, cells, faults)
            except CellError as error:
                faults.add(number, "", error.message, error.cause)
                self._stream = None if kind == "200" else self._stream
            self._last = kind if kind.isdigit() else self._last
        faults.raise_any()
        if self._last != "900":
            self._findings.name("cut_short", name)

    def source(self) -> Source:
        channels = {site: partial(self._channels, site) for site in self._streams}
        return Source({**channels}, next(map(self._zone_of, self._streams), None))

    def _read_record(self, kind: str, cells: list[Cell], faults: Faults) -> None:
        if kind in ("300", "400") and self._last in ("", "100", "900"):
            raise CellError(f"is a {kind} record with no 200 record before it")
        if kind == "300" and self._stream:
            _add_day(self._stream, cells)
        elif kind == "400" and self._stream and self._stream.days:
            _flag_intervals(self._stream, cells)
        elif kind == "200":
            self._stream = self._open(cells + [""] * 9, faults)
        elif kind == "250" or (kind == "100" and "NEM13" in str(cells[1:2]).upper()):
            raise CellError("is of NEM13, which has totals for months: ask for NEM12")
        elif isinstance(cells[0], Unreadable):
            raise CellError(cells[0].reason)
        elif kind not in ("100", "300", "400", "500", "900") and kind[:1].isdigit() and self._last:
            raise CellError(f"starts with {shown(kind)}, which is no record of NEM12", "record")

    def _open(self, cells: list[Cell], faults: Faults) -> _Stream | None:
        nmi, suffix, minutes = as_text(cells[1]), str(cells[4]).upper(), as_text(cells[8])
        if not re.fullmatch("[0-9]{1,4}", minutes) or not int(minutes) or _DAY_MIN % int(minutes):
            raise CellError(
                f"the interval's length is {shown(minutes)}, and not minutes such as 30"
            )
        try:
            site = self._sites.find(cells[1], is_meter=True)
        except CellError as error:
            if self._sites.passes_over(error, faults):
                self._findings.name("unknown_meters", nmi[:60])
                return None
            raise
        unit = UNITS.get(str(cells[7]).lower())
        flow = _flow_of(suffix, unit)
        if flow and (not unit or unit.figure != _FIGURES.get(flow[0], "site_kw")):
            raise CellError(f"the channel {shown(suffix)} can't be in {shown(cells[7])}")
        if not flow or not unit:
            self._findings.name("left_out", f"the channel {shown(suffix)} in {shown(cells[7])}")
            return None
        key = (suffix, unit, _DAY_MIN // int(minutes))
        return self._streams[site].setdefault(key, _Stream(*key))

    def _zone_of(self, site: Site) -> tzinfo:
        """The market's time, which has no daylight saving."""
        return (
            zone_named(self._zone) if self._zone else _WESTERN_MARKET.get(site.timezone, NEM_TIME)
        )

    def _channels(self, site: Site) -> list[Channel]:
        streams = [each for each in self._streams.pop(site).values() if each.days]
        suffixes = {each.suffix for each in streams}
        days: dict[tuple[str, int], tuple[int, _Stream]] = {}
        for stream in streams if len(suffixes) < len(streams) else ():
            for day, update in zip(stream.days, stream.updates, strict=True):
                if update >= days.get((stream.suffix, day), (0, stream))[0]:
                    days[stream.suffix, day] = update, stream
        channels = []
        for stream in streams:
            if _is_superseded(stream.suffix, suffixes):
                self._findings.name("left_out", f"the channel {shown(stream.suffix)}")
                continue
            # A day that was sent again at another length counts once.
            own = [days.get((stream.suffix, day), (0, stream))[1] is stream for day in stream.days]
            channels.append(_channel(stream, own, self._zone_of(site)))
        return channels


def _flow_of(suffix: str, unit: Unit | None) -> tuple[Flow, int] | None:
    if unit and unit.figure == "voltage_v":
        return "voltage", 1
    if suffix[:1] == "N":
        return "net", -1
    flow = next((own for letters, own in _LETTERS.items() if suffix[:1] in [*letters]), None)
    # By custom, a meter's second element is wired to the controlled load.
    return ("controlled", -1) if flow and flow[0] == "import" and suffix[1:] == "2" else flow


def _is_superseded(suffix: str, suffixes: set[str]) -> bool:
    if suffix[:1] == "N":
        return any(other[:1] in [*"EDFBAC"] for other in suffixes)
    letters = next((letters for letters in _LETTERS if suffix[:1] in [*letters]), "")
    return any(
        letter + suffix[1:] in suffixes for letter in letters.partition(suffix[:1] or " ")[0]
    )


def _add_day(stream: _Stream, cells: list[Cell]) -> None:
    count = stream.per_day
    day = _day_number(as_text(cells[1]) if len(cells) > 1 else "")
    if len(cells) < count + 3 or not _QUALITY.fullmatch(flag := str(cells[count + 2])):
        flags = (at for at, cell in enumerate(cells[2:]) if _QUALITY.fullmatch(str(cell)))
        given = next(flags, None)
        has = "no quality flag after its values" if given is None else f"{given} values"
        raise CellError(f"has {has}, and its 200 record calls for {count}", "count")
    texts = cells[2 : count + 2]
    try:
        values = array("d", map(float, texts))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        values = array("d", map(_value, texts))
    update = str(cells[count + 5]) if len(cells) > count + 5 else ""
    stream.days.append(day)
    stream.updates.append(int(update.ljust(14, "0")) if re.fullmatch("[0-9]{8,14}", update) else 0)
    stream.values += values
    stream.qualities += bytes([_QUALITIES[flag[0].upper()]]) * count


def _value(cell: Cell) -> float:
    try:
        return float(str(cell).replace(",", ".") or "nan")
    except ValueError:
        raise CellError(f"{shown(cell)} is not a number", "not a number") from None


@lru_cache(4096)
def _day_number(text: str) -> int:
    try:
        day = date.fromisoformat(text.partition(" ")[0])
    except ValueError:
        raise CellError(f"{shown(text)} is not a date such as 20300131", "not a date") from None
    if not EARLIEST.year < day.year < LATEST.year - 1:
        raise CellError(f"{shown(text)} is not a likely date", "not a date")
    return (day - EARLIEST.date()).days


def _flag_intervals(stream: _Stream, cells: list[Cell]) -> None:
    first, last, flag = map(as_text, (cells + [""] * 3)[1:4])
    are_numbers = all(re.fullmatch("[0-9]{1,4}", each) for each in (first, last))
    if not (are_numbers and 1 <= int(first) <= int(last) <= stream.per_day):
        raise CellError(f"must name a first and a last interval, from 1 to {stream.per_day}")
    if not _QUALITY.fullmatch(flag):
        raise CellError(f"{shown(flag)} is not a quality flag", "quality")
    at, count = len(stream.qualities) - stream.per_day + int(first) - 1, int(last) - int(first) + 1
    stream.qualities[at : at + count] = bytes([_QUALITIES[flag[0].upper()]]) * count


def _channel(stream: _Stream, wanted_days: Sequence[bool], zone: tzinfo) -> Channel:
    flow = _flow_of(stream.suffix, stream.unit)
    assert flow is not None
    updates = np.array(stream.updates)
    order = np.argsort(updates, kind="stable")  # so that a day's latest version comes last
    order = order[np.array(wanted_days)[order]]
    length_s, shape = _DAY_S // stream.per_day, (-1, stream.per_day)
    midnights_s = np.array([_midnight_s(day, zone) for day in stream.days])[order]
    starts_s = (midnights_s[:, None] + length_s * np.arange(stream.per_day)).ravel()
    qualities = np.frombuffer(stream.qualities, np.uint8).reshape(shape)[order].ravel()
    values = np.frombuffer(stream.values).reshape(shape)[order].ravel()
    values = flow[1] * mean_values(
        np.where(qualities == _NULL, np.nan, values), stream.unit, length_s
    )
    is_estimated = qualities == _ESTIMATED
    return Channel(
        flow[0], stream.suffix, starts_s, starts_s + length_s, values + 0.0, is_estimated
    )


@lru_cache(4096)
def _midnight_s(day: int, zone: tzinfo) -> int:
    """In standard time, whatever the zone: every day of the format has 24 hours."""
    midnight: datetime = (EARLIEST + timedelta(days=day)).replace(tzinfo=zone)
    return int((midnight.timestamp()) + (midnight.dst() or timedelta()).total_seconds())
