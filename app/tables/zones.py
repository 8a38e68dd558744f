"""Which time zone a table's times are in, by its headings, its title and the user's word."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from app.schemas.tables import zone_named
from app.tables.evidence import words
from app.tables.faults import CellError
from app.tables.sheets import Cell

NEM_TIME = timezone(timedelta(hours=10))

_HOURS_AHEAD = {
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "BST": 1,
    "WET": 0,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "JST": 9,
    "SAST": 2,
    "HST": -10,
}
_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt) ?([-+])(\d\d?)(?::?([0-5]\d))?(?!\d)|(?:^|\()([-+])(\d\d):([0-5]\d)",
    re.IGNORECASE | re.ASCII,
)
_IANA = re.compile(r"\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}")
_STANDARD_TIME = re.compile(r"\b(?:standard time|(?:no|without) (?:dst|daylight))", re.IGNORECASE)
_PRINTED_AT = re.compile(r"\d:\d\d(?: ?[AP]M)? (?!UTC|GMT)[A-Z]{3,4}\b")
_MID_WINTERS = [datetime(2025, month, 15, tzinfo=UTC) for month in (1, 7)]


@dataclass(frozen=True)
class Zone:
    """`rival` is one that the table speaks of, but may not mean for its times."""

    info: tzinfo
    rival: tzinfo | None = None
    rival_as_said: str = ""

    def doubt(self) -> CellError:
        rival = str(self.rival)
        return CellError(
            f"{self.rival_as_said}, but the feeder's times are in {self.info}: say which these "
            f"are in, with ?timezone={rival.removeprefix('UTC') or rival} or ?timezone={self.info}"
        )


def zone_of(heading: Cell, title: str, stated: str | None, home: str) -> Zone:
    """A heading is believed, unless it may use the winter's name for the clock of all the year."""
    usual = zone_named(stated or home)
    if found := zone_in(str(heading).upper(), usual) or zone_in(str(heading), usual):
        name, zone = found
        if name in ("UTC", "GMT") or name not in _abbreviations(usual):
            return Zone(usual if stated and name in _HOURS_AHEAD else zone)
        return Zone(usual) if stated else Zone(usual, zone, f"the heading speaks of {name}")
    if stated or "local" in words(heading):
        return Zone(usual)
    if found := zone_in(_PRINTED_AT.sub("", title), usual):
        return Zone(usual, found[1], f"the title speaks of {found[0]}")
    return Zone(usual)


def zone_in(text: str, home: tzinfo) -> tuple[str, tzinfo] | None:
    """The zone that the text names, and its name there."""
    if (match := _OFFSET.search(text)) and int(match[2] or match[5]) <= 14:
        sign, hours, minutes = match.groups()[:3] if match[1] else match.groups()[3:]
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return match[0].lstrip("("), timezone(-offset if sign == "-" else offset)
    for name in _IANA.findall(text):
        with suppress(KeyError, ValueError, OSError):
            return name, ZoneInfo(name)
    at_home = _abbreviations(home)
    for name in re.findall(r"[A-Za-z]+", text):
        if name in ("UTC", "GMT") or (name.isupper() and name.endswith("UTC")):
            return name[-3:], UTC
        if name in at_home:
            return name, timezone(at_home[name])
        if name in _HOURS_AHEAD:
            return name, timezone(timedelta(hours=_HOURS_AHEAD[name]))
    if match := re.search(r"\bNEM[ _]time\b", text, re.IGNORECASE):
        return match[0], NEM_TIME
    if match := _STANDARD_TIME.search(text):
        return match[0], timezone(min(_offset_at(moment, home) for moment in _MID_WINTERS))
    return None


def _abbreviations(zone: tzinfo) -> dict[str, timedelta]:
    return {str(at.astimezone(zone).tzname()): _offset_at(at, zone) for at in _MID_WINTERS}


def _offset_at(moment: datetime, zone: tzinfo) -> timedelta:
    return moment.astimezone(zone).utcoffset() or timedelta()
