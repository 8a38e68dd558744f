"""The one way in for meter files: from their bytes to arrays, with no database."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import chain, islice

import numpy as np

from app.errors import NotFoundError
from app.intervals import Span
from app.schemas.measurements import MAX_VOLTAGE_V
from app.schemas.tables import MeterOptions, zone_named
from app.tables.meters.archives import Member, Unpacker
from app.tables.meters.channels import Channel, MeterSeries, Source, site_series
from app.tables.meters.findings import Findings
from app.tables.meters.green_button import is_xml, read_green_button
from app.tables.meters.history import MeterHistory
from app.tables.meters.meanings import Defaults
from app.tables.meters.nem12 import Nem12, is_nem
from app.tables.meters.nights import NIGHT_ENDS_S, Night, night_warnings
from app.tables.meters.sites import REGISTER_IT, Site, Sites
from app.tables.meters.table import MAX_CELLS, read_meter_table
from app.tables.reader import TableFile, sheets_of
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_POWER_KW
from solver_core.formats.result import Notice
from solver_core.notices import some_of

__all__ = ["Defaults", "MeterFile", "read_for_sites", "read_meter_file"]

MAX_FILE_READINGS = 60_000_000

_ROWS_SNIFFED = 10
_SHARE_OF_SCANNING = 0.8  # of the time that reading takes


@dataclass(frozen=True)
class MeterFile:
    """`zone` is the file's own offset or zone or, if it doesn't say, the one it was read in."""

    sites: list[Site]  # all that were known, with readings or without
    series: dict[Site, MeterSeries]
    zone: tzinfo
    warnings: list[Notice]

    @property
    def readings(self) -> int:
        return sum(len(each.starts_s) for each in self.series.values())

    @property
    def span(self) -> Span:
        start_s = min(int(each.starts_s[0]) for each in self.series.values())
        end_s = max(int(each.ends_s.max()) for each in self.series.values())
        return Span(datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC))

    def history(self, interval: timedelta, span: Span | None = None) -> MeterHistory:
        """For every known customer, in the order given, and by default for all of the file's time.

        Readings that the file flags as estimated are left out.
        """
        history = MeterHistory.unknown(span or self.span, interval, [s.id for s in self.sites])
        for column, site in enumerate(self.sites):
            if own := self.series.get(site):
                kept = ~own.is_estimated
                starts_s, ends_s = (at[kept].astype(float) for at in (own.starts_s, own.ends_s))
                figures = {name: values[kept] for name, values in own.figures.items()}
                history.fill(column, interval, starts_s, ends_s, figures)
        return history


def read_meter_file(
    content: bytes,
    customers: Mapping[str, str | None],
    timezone: str,
    options: MeterOptions | None = None,
    defaults: Defaults | None = None,
) -> MeterFile:
    """Read NEM12, Green Button or any table of readings, by itself or zipped.

    `customers` has each id with its connection point, if any. `timezone` is an IANA name or an
    offset, for times that have none. `options` are the user's, and a file that contradicts them is
    refused. `defaults` hold only where neither says. Raises `InputError`.
    """
    sites = Sites(Site(name, point, timezone) for name, point in customers.items())
    return read_for_sites(content, sites, options or MeterOptions(), defaults=defaults)


def read_for_sites(
    content: bytes,
    sites: Sites,
    options: MeterOptions,
    *,
    charset: str | None = None,
    defaults: Defaults | None = None,
    progress: Callable[[float], None] = lambda _share: None,
) -> MeterFile:
    """`progress` is told often what share of the work is done."""
    reading = _Reading(sites, options, charset, defaults or Defaults(), progress)
    for member in Unpacker().members(Member("", content, 1.0)):
        with _naming(member.name):
            reading.scan(member)
    series = reading.series()
    findings = reading.findings
    if not series:
        if unknown := findings.names("unknown_meters"):
            problem = InputProblem(
                "file", f"there is no customer {some_of(unknown)}. {REGISTER_IT}"
            )
            raise (NotFoundError if sites.has_hidden else InputError)(problem)
        reasons = "".join(f"; {warning.message}" for warning in findings.warnings())
        raise InputError(InputProblem("file", f"has no readings of power{reasons}"))
    own_zone = next((source.zone for _, source in reading.sources if source.zone), None)
    nights = {}
    for site, own in series.items():
        # UTC is where a file's times are, and seldom where its homes are.
        zone = own_zone if own_zone and site.timezone == "UTC" else zone_named(site.timezone)
        if own.figures.keys() & {"export_kw", "controlled_kw"} and not own.has_import.any():
            findings.name("no_import", site.id)
        nights[f"{site.feeder_id}/{site.id}" if site.id in nights else site.id] = _night(own, zone)
    zone = own_zone or zone_named(options.timezone or next(iter(series)).timezone)
    return MeterFile(sites.all, series, zone, [*findings.warnings(), *night_warnings(nights)])


class _Reading:
    def __init__(
        self,
        sites: Sites,
        options: MeterOptions,
        charset: str | None,
        defaults: Defaults,
        progress: Callable[[float], None],
    ) -> None:
        self.findings = Findings()
        self.sources: list[tuple[str, Source]] = []  # with their files' names
        self._sites, self._options, self._charset = sites, options, charset
        self._defaults, self._progress, self._scanned = defaults, progress, 0.0
        self._nem12 = Nem12(sites, self.findings, options.timezone)

    def scan(self, member: Member) -> None:
        before = self._scanned
        self._scanned += member.share

        def advance(share: float) -> None:
            self._progress(_SHARE_OF_SCANNING * (before + member.share * min(share, 1)))

        sites, options, findings = self._sites, self._options, self.findings
        if is_xml(member.content):
            source = read_green_button(member.content, sites, options, findings, advance)
            self.sources.append((member.name, source))
            return
        sheets = []
        for sheet in sheets_of(
            TableFile(member.content, options, self._charset), sites.ids, MAX_CELLS
        ):
            rows = iter(sheet.rows)
            head = list(islice(rows, _ROWS_SNIFFED))
            if is_nem(head):
                name, length = member.name or "the file", max(sheet.length, 1)
                self._nem12.read(chain(head, rows), name, lambda row: advance(row / length))  # noqa: B023
                return
            sheets.append(replace(sheet, rows=chain(head, rows)))
        source = read_meter_table(sheets, sites, options, self._defaults, findings, advance)
        self.sources.append((member.name, source))

    def series(self) -> dict[Site, MeterSeries]:
        self.sources.append(("", self._nem12.source()))
        makers: defaultdict[Site, list[Callable[[], list[Channel]]]] = defaultdict(list)
        for name, source in self.sources:
            for site, make in source.channels.items():
                makers[site].append(_naming(name)(make))
        found: dict[Site, MeterSeries] = {}
        count, last = 0, None
        for done, (site, own) in enumerate(makers.items()):
            self._progress(_SHARE_OF_SCANNING + (1 - _SHARE_OF_SCANNING) * done / len(makers))
            channels = [channel for make in own for channel in make()]
            for channel in channels:
                self._check(site, channel)
            if series := site_series(channels, self.findings):
                found[site] = last = _sharing_times(series, last)
                if (count := count + len(series.starts_s)) > MAX_FILE_READINGS:
                    message = f"has over {MAX_FILE_READINGS:,} readings: send it in parts"
                    raise InputError(InputProblem("file", message))
            elif channels and all(each.flow in ("reactive", "voltage") for each in channels):
                self.findings.name("left_out", f"{site.id!r}, which has no channel of power")
        for name, source in self.sources:
            with _naming(name):
                source.faults.raise_any()
        return found

    def _check(self, site: Site, channel: Channel) -> None:
        """Tables have been held to more, by row. The other formats' units are believed."""
        is_voltage = channel.flow == "voltage"
        sizes = np.abs(channel.values)
        most = MAX_VOLTAGE_V if is_voltage else MAX_POWER_KW
        if (is_wrong := (sizes > most) | (is_voltage & (channel.values < 0))).any():
            at = int(is_wrong.argmax())
            when = datetime.fromtimestamp(int(channel.starts_s[at]), UTC).isoformat()
            message = f"{channel.values[at]:g} for {site.id!r} at {when} can't be a reading"
            raise InputError(InputProblem("file", message))
        if not is_voltage and (sizes > (self._options.max_kw or site.plausible_kw)).any():
            self.findings.name("looks_like_watts", site.id)


@contextmanager
def _naming(file_name: str) -> Iterator[None]:
    """Faults say which of a zip's files they are in."""
    try:
        yield
    except InputError as error:
        if not file_name:
            raise
        places = (file_name + f", {f.where}" * (f.where != "file") for f in error.faults)
        named = map(InputProblem, places, (fault.message for fault in error.faults))
        raise type(error)(*named) from None


def _sharing_times(series: MeterSeries, other: MeterSeries | None) -> MeterSeries:
    """Most meters in a file have the same periods, which need be held only once."""
    same_starts = other and np.array_equal(series.starts_s, other.starts_s)
    if other and same_starts and np.array_equal(series.ends_s, other.ends_s):
        return replace(series, starts_s=other.starts_s, ends_s=other.ends_s)
    return series


def _night(series: MeterSeries, zone: tzinfo) -> Night:
    """One offset serves for all the year, since an hour either way is dark too."""
    offset = datetime.fromtimestamp(int(series.starts_s[0]), zone).utcoffset() or timedelta()
    lengths_s = series.ends_s - series.starts_s
    is_night = (series.starts_s + int(offset.total_seconds())) % 86_400 + lengths_s <= NIGHT_ENDS_S
    is_exporting = is_night & (series.figures["site_kw"] > 0)
    return Night(float(lengths_s[is_night].sum()), float(lengths_s[is_exporting].sum()))
