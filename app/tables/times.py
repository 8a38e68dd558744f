"""Dates and times as people and spreadsheets write them. Date libraries guess; this refuses."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from app.intervals import EARLIEST, LATEST
from app.schemas.tables import DateOrder
from app.tables.faults import EMPTY, CellError
from app.tables.sheets import Cell, Unreadable, shown
from app.tables.zones import Zone

SKIPPED_HOUR = "skipped hour"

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
_LAST_SERIAL_DAY = "2958465"
_EARLIEST_S, _LATEST_S = EARLIEST.timestamp(), LATEST.timestamp()
_LONGEST = 80
_REMEDY = "If the table keeps one offset all year, give it, as in ?timezone=-05:00"

Parts = dict[str, str]


@dataclass(frozen=True)
class Written:
    """A time as its cell has it: with an offset only if it gives one."""

    cell: Cell
    moment: datetime
    abbreviation: str

    @property
    def local(self) -> datetime:
        return self.moment.replace(tzinfo=None)

    def instants_s(self, zone: Zone, *, is_end: bool = False) -> list[int]:
        """In Unix time: two in the hour that autumn repeats.

        A period that ends as the clocks change may be written with the offset that it began in.
        """
        if self.moment.tzinfo:
            found = [round(self.moment.timestamp())]
        else:
            found = self._in(zone.info)
            if is_end and not self.abbreviation:
                just_before = replace(self, moment=self.moment - timedelta(seconds=1))
                found = sorted({*found, *(at_s + 1 for at_s in just_before._in(zone.info))})
            if zone.rival and not self.abbreviation and not {*found} & {*self._in(zone.rival)}:
                raise zone.doubt()
        if not found and self.abbreviation:
            message = f"names a time zone that is not in force in {zone.info}: write an offset"
            raise CellError(f"{shown(self.cell)} {message}", "abbreviation")
        if not found:
            message = f"does not exist in {zone.info}, where the clocks go forward. {_REMEDY}"
            raise CellError(f"{shown(self.cell)} {message}", SKIPPED_HOUR)
        if not _EARLIEST_S <= found[0] <= found[-1] < _LATEST_S:
            raise _out_of_range(self.cell)
        return found

    def ambiguity(self, zone: tzinfo) -> CellError:
        early, late = (self.moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        return CellError(
            f"{shown(self.cell)} is ambiguous: that hour is repeated in {zone}, where the clocks "
            f"go back. Write its offset: {early.isoformat()} or {late.isoformat()}. {_REMEDY}",
            "repeated hour",
        )

    def _in(self, zone: tzinfo) -> list[int]:
        both = [self.moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
        if both[0].timestamp() > both[1].timestamp():
            return []
        if self.abbreviation:
            both = [each for each in both if (each.tzname() or "").lower() == self.abbreviation]
        return sorted({round(each.timestamp()) for each in both})


class Times:
    """Reads 01/02/2030 only where the user, or the table's other dates, say what it means."""

    def __init__(
        self,
        cells: Collection[Cell],
        stated: DateOrder | None,
        day_zero: datetime,
        likely: DateOrder | None = None,
    ) -> None:
        """`likely` is the order of the program that wrote the table, if no date shows one."""
        self._day_zero, self._stated = day_zero, stated
        numeric = [parts for cell in cells if "first" in (parts := _parts(cell))]
        self._orders_shown = {"dmy" for parts in numeric if int(parts["first"]) > 12}
        self._orders_shown |= {"mdy" for parts in numeric if int(parts["second"]) > 12}
        if likely and not self._orders_shown:
            self._orders_shown = {likely}
        # A spreadsheet that opens another country's file makes dates of those that it can misread.
        self._half_converted = bool(numeric) and not any(
            isinstance(cell, datetime) and cell.day > 12 for cell in cells
        )

    def read(self, cell: Cell, zone: Zone) -> datetime:
        """In UTC. `zone` is for a time without an offset."""
        written = self.written(cell)
        first_s, *others = written.instants_s(zone)
        if others:
            raise written.ambiguity(zone.info)
        return datetime.fromtimestamp(first_s, UTC)

    def written(self, cell: Cell) -> Written:
        if isinstance(cell, Unreadable) or cell == "":
            raise CellError(cell.reason if isinstance(cell, Unreadable) else EMPTY)
        try:
            moment, abbreviation = self._as_written(cell)
            if not EARLIEST.year - 1 <= moment.year <= LATEST.year:
                raise _out_of_range(cell)
            moment = (moment + timedelta(seconds=0.5)).replace(microsecond=0)
        except CellError:
            raise
        except (ValueError, OverflowError, KeyError):
            message = f"{shown(cell)} is not a date and time, such as 2030-01-31 14:30"
            raise CellError(message, "not a time") from None
        return Written(cell, moment, abbreviation)

    def _as_written(self, cell: Cell) -> tuple[datetime, str]:
        if isinstance(cell, datetime):
            if self._half_converted and cell.day != cell.month:
                raise CellError(
                    f"{shown(cell)} is a date among others that are text, so the spreadsheet may "
                    "have swapped its day and month: make them all dates, or all text",
                    "half converted",
                )
            return cell, ""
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


def looks_like_time(cell: Cell) -> bool:
    return isinstance(cell, datetime) or bool(_parts(cell) or _COUNT.fullmatch(str(cell)))


def year_of(cell: Cell) -> int | None:
    """Also of the dates that stand for no bound, such as 31.12.9999, which can't be placed."""
    if isinstance(cell, datetime):
        return cell.year
    if str(cell) == _LAST_SERIAL_DAY:
        return 9999
    year = _parts(cell).get("y", "")
    return int(year) if len(year) == 4 else None


def order_of_consecutive_days(cells: Collection[Cell]) -> DateOrder | None:
    """01/02, 02/02 and 03/02 are days in a row, and not the second of each month."""
    dates = {(p["first"], p["second"], p["y"]) for cell in cells if "first" in (p := _parts(cell))}
    firsts, seconds = (sorted({int(date[at]) for date in dates}) for at in (0, 1))
    for order, days, months in (("dmy", firsts, seconds), ("mdy", seconds, firsts)):
        if len(months) == 1 and len(days) == len(dates) == days[-1] - days[0] + 1 > 1:
            return "dmy" if order == "dmy" else "mdy"
    return None


def _out_of_range(cell: Cell) -> CellError:
    years = f"{EARLIEST.year} to {LATEST.year - 1}"
    return CellError(f"{shown(cell)} is not in the years {years}", "year")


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
