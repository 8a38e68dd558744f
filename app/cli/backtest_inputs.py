"""A backtest's meter files, read as the service reads them, and joined on one clock."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from app.intervals import Span
from app.schemas.tables import MeterOptions, zone_named
from app.tables.customers import read_register
from app.tables.feeder_facts import LEAST_SUSPECT_KW, FeederFacts
from app.tables.meters.files import Defaults, MeterFile, read_meter_file
from app.tables.meters.history import MeterHistory
from app.tables.reader import TableFile
from solver_core.arrays import Reals
from solver_core.backtest.clear_sky import clear_sky_solar_kw
from solver_core.backtest.homes import Homes, Powers
from solver_core.backtest.net_meters import metered_homes
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import Case
from solver_core.formats.result import Notice
from solver_core.notices import some_of

FLAGS = ("unit", "positive", "stamp", "column")  # the other options go in --table-option
USUAL_INTERVAL = timedelta(minutes=30)
OWN_INTERVALS_S = (900, 1800, 3600)  # readings of these lengths are replayed as they are
LEAD_IN_DAYS = 28  # of history before the first day, unless that is named
MOST_DAYS = 3660  # a longer span comes from a wrong date, and would fill the memory
MOST_HOURS_FROM_SUN = 3.5  # no country's clock is further from its sun than this


@dataclass(frozen=True)
class Sources:
    """With no solar, place or charging, `loads` are net readings, as `meters` always are."""

    loads: Sequence[Path] = ()
    solar: Sequence[Path] = ()
    charging: Sequence[Path] = ()
    meters: Sequence[Path] = ()
    place: tuple[float, float] | None = None
    register: Path | None = None
    timezone: str | None = None
    interval: timedelta | None = None
    options: MeterOptions = field(default_factory=MeterOptions)


def read_homes(case: Case, sources: Sources) -> tuple[Homes, list[Notice]]:
    """The loads' files set the span, the clock and the interval. Raises `InputError`."""
    reader = _Reader(case, sources)
    stated = Defaults() if sources.meters else Defaults("kw", "import")
    files = reader.read(sources.meters or sources.loads, stated, sources.options)
    span = Span(min(f.span.start for f in files), max(f.span.end for f in files))
    if span.length.days > MOST_DAYS:
        message = f"the readings run from {span.start:%Y-%m-%d} to {span.end:%Y-%m-%d}"
        raise InputError(InputProblem("", f"{message}, which is over ten years: check the dates"))
    zone = zone_named(sources.timezone) if sources.timezone else files[0].zone
    interval = sources.interval or _own_interval(files[0])
    starts = [at.astimezone(zone) for at in MeterHistory.unknown(span, interval, []).starts]
    site_kw = _site_kw(files, interval, span)
    if not (sources.solar or sources.place or sources.charging):
        return metered_homes(starts, interval, site_kw, case), reader.warnings

    solar_kw, charging_kw = (
        reader.device_kw(paths, what, interval, span) if paths else np.zeros_like(site_kw)
        for paths, what in ((sources.solar, "solar"), (sources.charging, "charging"))
    )
    if sources.place:
        hours = (starts[0].utcoffset() or timedelta()) / timedelta(hours=1) - sources.place[1] / 15
        if not sources.timezone and abs((hours + 12) % 24 - 12) > MOST_HOURS_FROM_SUN:
            message = f"is far from the tables' time zone, {zone}: give the place's in --timezone"
            raise InputError(InputProblem("--place", message))
        solar_kw = clear_sky_solar_kw(starts, interval, sources.place, case)
        message = "the solar is made up for a cloudless sky, so it overstates what is curtailed"
        reader.warnings.append(Notice(code="clear_sky", message=message))

    # What no limit can act on is part of the fixed load.
    cannot_export, cannot_import = np.array(
        [(not c.max_export_kw, not c.max_import_kw) for c in case.customers]
    ).T
    fixed_kw = np.nan_to_num(charging_kw) * cannot_import - np.nan_to_num(solar_kw) * cannot_export
    if fixed := [
        c.id for c, own_kw in zip(case.customers, fixed_kw.T, strict=True) if own_kw.any()
    ]:
        message = (
            f"the case gives {some_of(fixed)} no max_export_kw for its solar, "
            "or no max_import_kw for its charging, so that counts as fixed load"
        )
        reader.warnings.append(Notice(code="uncontrolled_devices", message=message))
    powers = Powers(
        fixed_kw - site_kw,
        np.where(cannot_export, 0, solar_kw),
        np.where(cannot_import, 0, charging_kw),
    )
    return Homes(starts, interval, powers), reader.warnings


def days_to_replay(homes: Homes, first: date | None, end: date | None, stride: int) -> list[date]:
    """Those of `[first, end)`. By default, all that have some weeks of history before them."""
    last = homes.starts[-1].date()
    lead_in = timedelta(days=min(LEAD_IN_DAYS, ((end or last) - homes.first_day).days // 2 or 1))
    covered = f"the readings run from {homes.first_day} to {last}"
    first, end = first or homes.first_day + lead_in, end or last + timedelta(days=1)
    if not homes.first_day < first <= last:
        message = f"{first} needs readings of its own and of earlier days, but {covered}"
        raise InputError(InputProblem("--from", message))
    if end <= first:
        raise InputError(InputProblem("--to", f"must be after {first}, as its day is left out"))
    if (end - last).days > 1:
        raise InputError(
            InputProblem("--to", f"can be {last + timedelta(days=1)} at most: {covered}")
        )
    return [first + timedelta(days=k) for k in range(0, (end - first).days, stride)]


class _Reader:
    def __init__(self, case: Case, sources: Sources) -> None:
        self.warnings: list[Notice] = []
        self._case, self._options, self._timezone = case, sources.options, sources.timezone or "UTC"
        points: dict[str, str | None] = {}
        if sources.register:
            known = {customer.id.lower(): LEAST_SUSPECT_KW for customer in case.customers}
            with _reading(sources.register) as content:
                facts = FeederFacts(self._timezone, USUAL_INTERVAL, known)
                records = read_register(TableFile(content), facts).content
            points = {record.id.lower(): record.connection_point_id for record in records}
        self._customers = {c.id: points.get(c.id.lower()) for c in case.customers}

    def read(
        self, paths: Sequence[Path], usual: Defaults, options: MeterOptions
    ) -> list[MeterFile]:
        files = []
        for path in paths:
            with _reading(path) as content:
                file = read_meter_file(content, self._customers, self._timezone, options, usual)
            files.append(file)
            self.warnings += [
                Notice(code=each.code, message=f"in {path.name}, {_with_flags(each.message)}")
                for each in file.warnings
                if each.code != "assumed_length"
            ]
        return files

    def device_kw(self, paths: Sequence[Path], what: str, interval: timedelta, span: Span) -> Reals:
        """Never negative: an inverter draws a little at night. A customer left out has none."""
        is_solar, options = what == "solar", self._options.model_copy(update={"positive": None})
        files = self.read(paths, Defaults("kw", "export" if is_solar else "import"), options)
        kw = _site_kw(files, interval, span) * (1 if is_solar else -1)
        if np.isnan(kw).all():
            raise InputError(InputProblem(f"--{what}", "has none of the times that the loads have"))
        if np.nansum(kw) < 0:
            message = f"has mostly {'import' if is_solar else 'export'}: give {what} as positive"
            raise InputError(InputProblem(f"--{what}", message))
        listed = {site.id for file in files for site in file.series}
        return np.where([name in listed for name in self._customers], np.maximum(kw, 0), 0)


def _site_kw(files: Sequence[MeterFile], interval: timedelta, span: Span) -> Reals:
    """Export positive. Where files overlap, the later one counts."""
    site_kw = files[0].history(interval, span).site_kw
    for file in files[1:]:
        later_kw = file.history(interval, span).site_kw
        site_kw = np.where(np.isnan(later_kw), site_kw, later_kw)
    return site_kw


def _own_interval(file: MeterFile) -> timedelta:
    longest_s = max(np.median(own.ends_s - own.starts_s) for own in file.series.values())
    return timedelta(seconds=int(longest_s)) if longest_s in OWN_INTERVALS_S else USUAL_INTERVAL


@contextmanager
def _reading(path: Path) -> Iterator[bytes]:
    """Its problems name the file."""
    if not path.is_file():
        raise InputError(InputProblem(str(path), "there is no such file"))
    try:
        yield path.read_bytes()
    except InputError as error:
        problems = (
            InputProblem(
                f"{path}, {each.where}".removesuffix(", file").removesuffix(", "),
                _with_flags(each.message),
            )
            for each in error.faults
        )
        raise InputError(*problems) from None


def _with_flags(message: str) -> str:
    """The readers' advice names the service's query parameters."""

    def flag(match: re.Match[str]) -> str:
        return f"--{match[1]} " if match[1] in FLAGS else f"--table-option {match[1]}="

    return re.sub(r"\?([a-z_]+)=", flag, message).replace("in the register", "in --register")
