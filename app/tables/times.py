"""Dates and times as people and spreadsheets write them. Date libraries guess; this refuses."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from app.intervals import EARLIEST, LATEST
from app.schemas.tables import DateOrder
from app.tables.faults import CellError
from app.tables.sheets import Cell, shown

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATES = (
    r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?|[a-z]+)(?P=mark)(?P<d>\d\d?)",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<y>\d{4}|\d\d)",
    r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]+)\.?,?[-/ ]?(?P<y>\d{4}|\d\d)",
    r"(?P<m>[a-z]+)\.? (?P<d>\d\d?)(?:st|nd|rd|th)?,? (?P<y>\d{4})",
)
_CLOCK = (
    r"(?:(?:t|,? |_|:| at )(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<seconds>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
    r"| ?(?P<zone>[a-z]{1,5}))?)?"
)
_SPELLINGS = [re.compile(_WEEKDAY + date + _CLOCK, re.ASCII) for date in _DATES]
_COUNT = re.compile(r"\d{5}(?:[.,]\d+)?|\d{10}|\d{13}", re.ASCII)
_SERIAL_DAYS = (30_000, 100_000)
_UNIX_SECONDS = (10**9, 10**10)
_LONGEST = 80

Parts = dict[str, str]


class Times:
    """Reads 01/02/2030 only where the user, or the table's other dates, say what it means."""

    def __init__(
        self, cells: Collection[Cell], stated: DateOrder | None, day_zero: datetime
    ) -> None:
        self._day_zero, self._stated = day_zero, stated
        numeric = [parts for cell in cells if "first" in (parts := _parts(cell))]
        self._orders_shown = {"dmy" for parts in numeric if int(parts["first"]) > 12}
        self._orders_shown |= {"mdy" for parts in numeric if int(parts["second"]) > 12}
        # A spreadsheet that opens another country's file makes dates of those that it can misread.
        self._half_converted = bool(numeric) and not any(
            isinstance(cell, datetime) and cell.day > 12 for cell in cells
        )

    def read(self, cell: Cell, zone: tzinfo) -> datetime:
        """In UTC. `zone` is for a time without an offset."""
        try:
            written, abbreviation = self._as_written(cell)
            moment = written if written.tzinfo else _placed(written, abbreviation, zone, cell)
            moment = moment.astimezone(UTC)
            moment = (moment + timedelta(seconds=0.5)).replace(microsecond=0)
        except CellError:
            raise
        except (ValueError, OverflowError, KeyError):
            message = f"{shown(cell)} is not a date and time, such as 2030-01-31 14:30"
            raise CellError(message, "not a time") from None
        if not EARLIEST <= moment < LATEST:
            years = f"{EARLIEST.year} to {LATEST.year - 1}"
            raise CellError(f"{shown(cell)} is not in the years {years}", "year")
        return moment

    def _as_written(self, cell: Cell) -> tuple[datetime, str]:
        if isinstance(cell, datetime):
            if self._half_converted and cell.day != cell.month:
                raise CellError(
                    f"{shown(cell)} is a date among others that are text, so the spreadsheet may "
                    "have swapped its day and month: make them all dates, or all text",
                    "half converted",
                )
            return (cell + timedelta(seconds=0.5)).replace(microsecond=0), ""
        if _COUNT.fullmatch(str(cell)):
            return self._counted(float(str(cell).replace(",", "."))), ""
        parts = _parts(cell)
        if "first" in parts:
            parts = parts | self._day_and_month(parts, cell)
        year = int(parts["y"]) + (2000 if len(parts["y"]) <= 2 else 0)
        month = int(parts["m"]) if parts["m"].isdigit() else _MONTHS[parts["m"]]
        day = datetime(year, month, int(parts["d"]), tzinfo=_offset(parts))
        return day + _time_of_day(parts), parts.get("zone", "")

    def _counted(self, count: float) -> datetime:
        """A spreadsheet's serial date, or Unix time in seconds or milliseconds."""
        if _SERIAL_DAYS[0] <= count < _SERIAL_DAYS[1]:
            return self._day_zero + timedelta(seconds=round(count * 86_400))
        for seconds in (count, count / 1000):
            if _UNIX_SECONDS[0] <= seconds < _UNIX_SECONDS[1]:
                return datetime.fromtimestamp(seconds, UTC)
        raise ValueError(count)

    def _day_and_month(self, parts: Parts, cell: Cell) -> Parts:
        first, second, last = parts["first"], parts["second"], parts["y"]
        order: str | None = self._stated
        if order is None:
            if parts["mark"] == "-" and len(last) == 2:
                raise CellError(
                    f"{shown(cell)} is ambiguous: the year could be first or last. Say which, "
                    "with ?date_order=dmy, mdy or ymd",
                    "year order",
                )
            if len(self._orders_shown) == 1:
                (order,) = self._orders_shown
            elif int(first) == int(second) or (parts["mark"] == "." and not self._orders_shown):
                order = "dmy"  # nobody writes the month first with dots
            else:
                why = "the table has both orders" if self._orders_shown else "no date shows which"
                raise CellError(
                    f"{shown(cell)} is ambiguous: the day or the month could be first, and {why}. "
                    "Say which, with ?date_order=dmy or ?date_order=mdy",
                    "day order",
                )
        return dict(zip(order, (first, second, last), strict=True))


def has_own_offset(cell: Cell) -> bool:
    parts = _parts(cell)
    return "sign" in parts or "zone" in parts


def _parts(cell: Cell) -> Parts:
    if isinstance(cell, str) and len(cell) <= _LONGEST:
        text = " ".join(cell.lower().split())
        for spelling in _SPELLINGS:
            if match := spelling.fullmatch(text):
                return {name: part for name, part in match.groupdict().items() if part}
    return {}


def _offset(parts: Parts) -> tzinfo | None:
    if "sign" in parts:
        offset = timedelta(hours=int(parts["hours"]), minutes=int(parts.get("minutes", 0)))
        if offset > timedelta(hours=14):
            raise ValueError(offset)
        return timezone(-offset if parts["sign"] == "-" else offset)
    return UTC if parts.get("zone") in ("z", "utc", "gmt") else None


def _time_of_day(parts: Parts) -> timedelta:
    hour, minute = int(parts.get("hour", 0)), int(parts.get("minute", 0))
    seconds = float(parts.get("seconds", "0").replace(",", "."))
    if "half" in parts:
        if not 1 <= hour <= 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    elapsed = timedelta(hours=hour, minutes=minute, seconds=seconds)
    if minute > 59 or seconds >= 60 or elapsed > timedelta(days=1):
        raise ValueError(elapsed)
    return elapsed


def _placed(local: datetime, abbreviation: str, zone: tzinfo, cell: Cell) -> datetime:
    early, late = (local.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    remedy = "If the table keeps one offset all year, give it, as in ?timezone=-05:00"
    if early.timestamp() > late.timestamp():
        message = f"{shown(cell)} does not exist in {zone}, where the clocks go forward. {remedy}"
        raise CellError(message, "skipped hour")
    if abbreviation:
        for moment in (early, late):
            if (moment.tzname() or "").lower() == abbreviation:
                return moment
        message = f"{shown(cell)} names a time zone that is not in force in {zone}: write an offset"
        raise CellError(message, "abbreviation")
    if early.timestamp() < late.timestamp():
        raise CellError(
            f"{shown(cell)} is ambiguous: that hour is repeated in {zone}, where the clocks go "
            f"back. Write its offset: {early.isoformat()} or {late.isoformat()}. {remedy}",
            "repeated hour",
        )
    return early
