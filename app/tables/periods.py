"""When each row's period begins and ends, however a table writes that.

The work is done once for each different way that the time cells are filled in, since a long table
repeats them for every customer.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Literal, NamedTuple

from app.schemas.tables import DateOrder, TableOptions
from app.tables.evidence import plain, vocabulary, words
from app.tables.faults import CellError
from app.tables.sheets import Cell, Unreadable, shown
from app.tables.time_ranges import CLOCK_ALONE, USUAL_LENGTHS_S, split_ranges
from app.tables.times import Times, Written
from app.tables.zones import Zone, zone_in, zone_of

START_WORDS = vocabulary("start starts starting begin beginning from van debut von desde inicio")
END_WORDS = vocabulary("end ends ending ended to until till tot einde eind fin bis ende hasta")

_SERIAL_DAY = re.compile(r"[3-9]\d{4}([.,]0+)?", re.ASCII)
_AT_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")
_HOUR_24 = re.compile(r"(?:^|[ Tt_])24[:.h]?00")
_PERIOD = r"(?:period|interval|hour|hh|time|timestamp|stamp|reading)s?"
_TITLE_SAYS_END = re.compile(
    rf"\b{_PERIOD}[ -](?:ending|ended)\b|\b(?:period|interval)[ -]end\b(?! ?[:|])"
    rf"|\bend of (?:the |each |its )?(?:half[ -])?{_PERIOD}|\bfin d[eu] (?:pas|periode)"
)
_DAY = timedelta(days=1)
_TWO_HOURS_S = 7200


class TimeCells(NamedTuple):
    """A row's cells that tell its time. Those that the table has no column for are empty."""

    date: Cell = ""
    start: Cell = ""  # or the only time, which may turn out to be the end
    end_date: Cell = ""
    end: Cell = ""
    zone: Cell = ""


class Placed(NamedTuple):
    """In Unix time. Where a row has one time, that is both its start and its end.

    In the hour that autumn repeats, the later pair is for the second time round.
    """

    start_s: int
    end_s: int
    later_start_s: int
    later_end_s: int
    is_later_if_alone: bool = False


@dataclass(frozen=True)
class Unplaced:
    field: str  # of `TimeCells`
    error: CellError


class Periods:
    """Raises `CellError` where the table contradicts itself, or the options."""

    def __init__(
        self,
        cells: Sequence[TimeCells],
        headings: Mapping[str, Cell],
        title: str,
        options: TableOptions,
        day_zero: datetime,
        likely_order: DateOrder | None = None,
    ) -> None:
        """`cells` are in the order that they first appear, and `headings` by their field."""
        self._cells, self._headings, self._title, self._options = cells, headings, title, options
        self._fields = self._time_fields()
        firsts = [self._joined(each, self._fields[0], day_zero) for each in cells]
        seconds: list[Cell] | None = None
        if len(self._fields) > 1:
            seconds = [_on_day(each.end_date, each.end, day_zero) for each in cells]
        elif ranges := split_ranges(firsts, are_clocks="date" in headings):
            firsts, seconds = ranges
        self._times = Times({*firsts, *(seconds or ())}, options.date_order, day_zero, likely_order)
        self._firsts = [self._written(cell) for cell in firsts]
        self._ends = list(map(self._written_end, seconds or (), self._firsts))
        self.is_stamp_told = True  # by the table or by the user, and not just taken for the start
        self.stamp: Literal["start", "end", "both"] = "both" if seconds else self._stamp(firsts)

    @property
    def written(self) -> list[datetime]:
        """The times that can be read, with an offset only where they have their own."""
        return [each.moment for each in self._firsts if isinstance(each, Written)]

    def zone(self, home: str) -> tzinfo:
        return self._zones(home)[0].info

    def place(self, home: str) -> list[Placed | Unplaced]:
        """For a feeder in the zone `home`."""
        zones = self._zones(home)
        placed = [self._place(at, zones) for at in range(len(self._cells))]
        return _with_exclusive_ends(placed) if self._ends else placed

    def repeated_hour(self, at: int, home: str) -> Unplaced:
        """The fault of a row that the order of the rows doesn't place."""
        first = self._firsts[at]
        assert isinstance(first, Written)
        return Unplaced(self._fields[0], first.ambiguity(self.zone(home)))

    def _time_fields(self) -> list[str]:
        has = self._headings.keys()
        end = next((name for name in ("end", "end_date") if name in has), None)
        if "start" in has:
            return ["start", end] if end else ["start"]
        if end is None or "date" not in has:
            return [end or "date"]
        # A date beside the times that periods end is their day, and not their start.
        is_day = len({each.date for each in self._cells}) < len(self._cells) or any(
            CLOCK_ALONE.match(str(each.end)) for each in self._cells
        )
        return [end] if is_day and "end_date" not in has else ["date", end]

    def _joined(self, cells: TimeCells, field: str, day_zero: datetime) -> Cell:
        if field == "date":
            return cells.date
        if field == "start":
            return _on_day(cells.date, cells.start, day_zero) if cells.start != "" else ""
        return _on_day(cells.end_date or cells.date, cells.end, day_zero)

    def _written(self, cell: Cell) -> Written | CellError:
        try:
            return self._times.written(cell)
        except CellError as error:
            return CellError(error.message, error.cause)  # without the frames that it holds

    def _written_end(self, cell: Cell, start: Written | CellError) -> Written | CellError:
        if not (isinstance(cell, str) and CLOCK_ALONE.match(cell)):
            return self._written(cell)
        if isinstance(start, CellError):
            return start
        end = self._written(f"{start.moment.date()} {cell}")
        if isinstance(end, Written) and end.local == datetime.combine(start.local, time.min):
            return replace(end, moment=end.moment + _DAY)  # a day's last row ends on the next
        return end

    def _stamp(self, cells: Sequence[Cell]) -> Literal["start", "end"]:
        field, stated = self._fields[0], self._options.stamp
        heading = self._headings[field]
        said = set(words(heading))
        last_midnights = _midnights_that_end_their_day(self._firsts)
        if field.startswith("end") or (said & END_WORDS and not said & START_WORDS):
            if stated == "start":
                raise CellError(f"?stamp=start, but the times are under {shown(heading)}")
            stated = "end"
        sign = ""
        if last_midnights:
            sign = "a day's last time is 00:00"
        elif len(cells) > 1 and any(_HOUR_24.search(str(cell)) for cell in cells):
            sign = "no period starts at 24:00"
        elif match := _TITLE_SAYS_END.search(plain(self._title)):
            sign = f"the title says {match[0]!r}"
        if sign and not stated and said & START_WORDS:
            raise CellError(
                f"the times under {shown(heading)} seem to end their periods, since {sign}. Say "
                "which they mark, with ?stamp=end or ?stamp=start"
            )
        self.is_stamp_told = bool(stated or sign or said & START_WORDS)
        stamp = stated or ("end" if sign else "start")
        for at in last_midnights if stamp == "end" else ():
            if isinstance(last := self._firsts[at], Written):
                self._firsts[at] = replace(last, moment=last.moment + _DAY)
        return stamp

    def _zones(self, home: str) -> list[Zone]:
        """Of the first time and of the end. What one heading says holds for a bare one too."""
        stated, title = self._options.timezone, self._title
        unsaid = zone_of("", title, stated, home)
        by_field = {name: zone_of(h, title, stated, home) for name, h in self._headings.items()}
        said = {
            name: zone
            for name, zone in by_field.items()
            if zone != unsaid or "local" in words(self._headings[name])
        }
        shared = next(iter(said.values()), unsaid)
        return [said.get(field, shared) for field in (self._fields[0], self._fields[-1])]

    def _place(self, at: int, zones: Sequence[Zone]) -> Placed | Unplaced:
        field, first, end = (
            self._fields[0],
            self._firsts[at],
            self._ends[at] if self._ends else None,
        )
        try:
            if (named := self._cells[at].zone) != "":
                if not (found := zone_in(str(named), zones[0].info)):
                    return Unplaced("zone", CellError(f"{shown(named)} is not a known time zone"))
                zones = [Zone(found[1])] * 2
            first = _readable(first)
            starts_s = first.instants_s(zones[0], is_end=self.stamp == "end")
            if not end:
                is_plain = len(starts_s) == 1 or len(first.instants_s(zones[0])) == 1
                return Placed(starts_s[0], starts_s[0], starts_s[-1], starts_s[-1], is_plain)
            field = self._fields[-1]
            end_zone = Zone(first.moment.tzinfo) if first.moment.tzinfo else zones[1]
            ends_s = _readable(end).instants_s(end_zone, is_end=True)
        except CellError as error:
            return Unplaced(field, CellError(error.message, error.cause))
        if len(starts_s) == 1 and len(ends_s) > 1:
            ends_s = _readable(end).instants_s(end_zone)
        early_end_s, late_end_s = (
            next((end_s for end_s in ends_s if end_s > start_s), None)
            for start_s in (starts_s[0], starts_s[-1])
        )
        if early_end_s is None or late_end_s is None:
            return Placed(*(starts_s[0], early_end_s or ends_s[0]) * 2)
        return Placed(starts_s[0], early_end_s, starts_s[-1], late_end_s)


def are_later(repeated: Sequence[Placed], first_s: int, last_s: int) -> list[bool | None]:
    """Whether each row in a repeated hour is from its second time round, or None if none can tell.

    The rows are one series', in the file's order. `first_s` and `last_s` are the starts of the
    series' own first and last rows, which show whether it runs forwards.
    """
    later: list[bool | None] = [True if row.is_later_if_alone else None for row in repeated]
    nights: defaultdict[int, list[int]] = defaultdict(list)
    for at in range(len(repeated))[:: -1 if first_s > last_s else 1] if first_s != last_s else ():
        start_s = repeated[at].start_s
        nights[next((s for s in nights if abs(s - start_s) < _TWO_HOURS_S), start_s)].append(at)
    for own in nights.values():
        starts_s = [repeated[at].start_s for at in own]
        turn = next((n for n, (a, b) in enumerate(pairwise(starts_s), 1) if b <= a), None)
        comes_before = min(first_s, last_s) < starts_s[0]
        goes_on = max(first_s, last_s) > starts_s[-1]
        counts, seen = Counter(starts_s), Counter[int]()
        for n, (at, start_s) in enumerate(zip(own, starts_s, strict=True)):
            seen[start_s] += 1
            if counts[start_s] > 1:
                later[at] = seen[start_s] % 2 == 0
            elif later[at] is None and turn is not None:
                later[at] = n >= turn
            elif later[at] is None and comes_before != goes_on:
                later[at] = goes_on
    return later


def _readable(written: Written | CellError) -> Written:
    if isinstance(written, CellError):
        raise CellError(written.message, written.cause)
    return written


def _on_day(day: Cell, clock: Cell, day_zero: datetime) -> Cell:
    if clock == "":
        return day
    if day == "" or not (isinstance(clock, str) and CLOCK_ALONE.match(clock)):
        return clock
    if _SERIAL_DAY.fullmatch(str(day)):
        day = day_zero + timedelta(days=int(str(day)[:5]))
    return day if isinstance(day, Unreadable) else f"{_AT_MIDNIGHT.sub('', str(day))} {clock}"


def _midnights_that_end_their_day(written: Sequence[Written | CellError]) -> list[int]:
    """Those that follow 23:00, 23:30 under the same date, or precede them if newest first."""
    local = {at: each.local for at, each in enumerate(written) if isinstance(each, Written)}
    found = []
    for at, moment in local.items():
        for way in (-1, 1) if moment.time() == time.min else ():
            step = moment + _DAY - local.get(at + way, moment)
            if (
                step.total_seconds() in USUAL_LENGTHS_S
                and local.get(at + 2 * way, moment + _DAY - 2 * step) == moment + _DAY - 2 * step
                and local.get(at - way) != moment + step
            ):
                found.append(at)
    return found


def _with_exclusive_ends(placed: list[Placed | Unplaced]) -> list[Placed | Unplaced]:
    """12:00 to 12:14, or 12:01 to 12:15, is a quarter of an hour, unless a row meets it there."""
    rows = [each for each in placed if isinstance(each, Placed)]
    shared_s = {row.start_s for row in rows} & {row.end_s for row in rows}

    def whole(row: Placed) -> Placed:
        for short_s in (60, 1):
            if row.end_s - row.start_s + short_s not in (*USUAL_LENGTHS_S, _DAY.total_seconds()):
                continue
            if row.start_s % 300 == 0 and row.end_s not in shared_s:
                return row._replace(
                    end_s=row.end_s + short_s, later_end_s=row.later_end_s + short_s
                )
            if row.end_s % 300 == 0 and row.start_s not in shared_s:
                return row._replace(
                    start_s=row.start_s - short_s, later_start_s=row.later_start_s - short_s
                )
        return row

    return [whole(each) if isinstance(each, Placed) else each for each in placed]
