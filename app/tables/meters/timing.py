"""The periods of a meter table's values, as arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, timezone, tzinfo

import numpy as np

from app.intervals import LATEST, LONGEST_INTERVAL
from app.schemas.measurements import LONGEST_READING
from app.schemas.tables import DateOrder, MeterOptions, zone_named
from app.tables.evidence import words
from app.tables.faults import CellError, Faults
from app.tables.meters.cells import Cells
from app.tables.meters.channels import Truths, Whole
from app.tables.meters.columns import Columns
from app.tables.meters.findings import Findings
from app.tables.meters.sites import Site
from app.tables.periods import Periods, Placed, TimeCells, Unplaced, are_later
from app.tables.sheets import Cell, shown
from app.tables.time_ranges import USUAL_LENGTHS_S
from app.tables.times import SKIPPED_HOUR, order_of_consecutive_days

MAX_TIMES = 2_000_000

_DAY_S, _HOUR_S = int(LONGEST_READING.total_seconds()), int(LONGEST_INTERVAL.total_seconds())
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)
_STEADY_GAPS = 6  # in a row, which show that a meter's period has changed
_LENGTH = re.compile(
    r"(?:pt)?(\d{1,5})(?:[.,]0)? ?(?:([hms])[a-z]*)?|(\d\d?):(\d\d)(?::00)?", re.ASCII
)
_TOO_LONG = Unplaced("end", CellError("must be after the start, by 24 hours at most"))
_TOO_LATE = Unplaced("", CellError(f"ends after the year {LATEST.year - 1}"))
_PAST_THE_DAY = Unplaced(
    "",
    CellError(
        "has a value for a period that the day doesn't have in the feeder's zone. If the table "
        "keeps one offset all year, give it, as in ?timezone=+10:00",
        SKIPPED_HOUR,
    ),
)


@dataclass(frozen=True)
class Timed:
    """For each value of some rows. A row of a day has several."""

    starts_s: Whole
    ends_s: Whole
    is_placed: Truths
    skipped: dict[int, Unplaced]  # in the hour that spring skips, where only 0 is no fault


class Timing:
    def __init__(
        self,
        cells: Cells,
        columns: Columns,
        title: str,
        options: MeterOptions,
        day_zero: datetime,
        likely_order: DateOrder | None,
        faults: Faults,
        findings: Findings,
    ) -> None:
        """Raises `CellError` at what is wrong with the table as a whole."""
        self._cells, self._columns, self._faults, self._findings = cells, columns, faults, findings
        fields = columns.times
        filled, self._kind_of_row = cells.kinds(list(fields.values()))
        headings: dict[str, Cell] = {name: columns.headings[at].text for name, at in fields.items()}
        periods = [each.period for each in columns.headings if each.period and each.role == "value"]
        self.per_row = max(len(periods), 1)
        if len(filled) * self.per_row > MAX_TIMES:
            raise CellError(f"the table has over {MAX_TIMES:,} different times: send it in parts")
        times = [TimeCells(**dict(zip(fields, own, strict=True))) for own in filled]
        self._numbers = [each for each in periods if isinstance(each, int)]
        if periods and not self._numbers:
            times = [
                TimeCells(each.date or each.start, clock) for each in times for clock in periods
            ]
            headings = {"date": headings.get("date") or headings.get("start", ""), "start": ""}
        elif columns.of("period"):
            self._numbers, self._number_of_row = self._period_numbers(columns.of("period")[0])
        dates = {each.date or each.start or each.end for each in times}
        order = likely_order or order_of_consecutive_days(dates)
        self._periods = Periods(times, headings, title, options, day_zero, order)
        self._settle_stamp(headings)
        self._placings: dict[str, tuple[list[Placed | Unplaced], Whole]] = {}
        self._stated_zone = options.timezone

    def zone(self, home: str) -> tzinfo | None:
        """The table's own. Of several offsets, the standard one, unless they are those of home."""
        written, zone = self._periods.written, self._periods.zone(home)
        if not (offsets := {at.utcoffset() or timedelta() for at in written if at.tzinfo}):
            return None if zone == zone_named(self._stated_zone or home) else zone
        with_offsets = (at for at in written if at.tzinfo)
        are_homes = all(at.utcoffset() == at.astimezone(zone).utcoffset() for at in with_offsets)
        return zone if are_homes and len(offsets) > 1 else timezone(min(offsets))

    def of(self, rows: Whole, site: Site, all_rows: Whole, is_energy: bool) -> Timed:
        """For the rows of one channel, in the file's order. `all_rows` are all of its site's."""
        placed, table = self._placing(site.timezone)
        kinds = self._kinds(rows)
        starts_s, ends_s, later_starts_s, later_ends_s = table[:, kinds]
        is_placed, skipped = starts_s >= 0, {}
        for at in np.flatnonzero(~is_placed).tolist():
            fault = placed[kinds[at]]
            assert isinstance(fault, Unplaced)
            if fault.error.cause == SKIPPED_HOUR:
                skipped[at] = fault
            elif at % self.per_row == 0 or kinds[at] - 1 != kinds[at - 1] or is_placed[at - 1]:
                self.refuse(rows, at, fault)
        if len(repeated := np.flatnonzero(starts_s != later_starts_s)):
            own = [each for kind in kinds[repeated] if isinstance(each := placed[kind], Placed)]
            first_s, last_s = starts_s[is_placed][[0, -1]].tolist()
            for at, is_later in zip(
                repeated.tolist(), are_later(own, first_s, last_s), strict=True
            ):
                if is_later:
                    starts_s[at], ends_s[at] = later_starts_s[at], later_ends_s[at]
                elif is_later is None and is_placed.sum() > len(repeated):
                    is_placed[at] = False
                    self._findings.counts["repeated_hour"] += 1
                elif is_later is None:
                    self.refuse(rows, at, self._periods.repeated_hour(kinds[at], site.timezone))
        if self._periods.stamp != "both" and not self._numbers and is_placed.any():
            lengths_s = self._lengths_s(rows, starts_s, is_placed, site, all_rows, is_energy)
            starts_s = starts_s - lengths_s * (self._periods.stamp == "end")
            ends_s = starts_s + lengths_s
        lengths_s = ends_s - starts_s
        is_long_day = is_placed & (lengths_s == _DAY_S + _HOUR_S)
        if is_long_day.any() and (lengths_s == _DAY_S).any():
            self._findings.name("left_out", "the day of 25 hours, since a reading lasts 24 at most")
            is_placed &= ~is_long_day
        for fault, is_wrong in (
            (_TOO_LONG, (lengths_s <= 0) | (lengths_s > _DAY_S)),
            (_TOO_LATE, (ends_s >= LATEST.timestamp()) | (starts_s < 0)),
        ):
            for at in np.flatnonzero(is_placed & is_wrong).tolist():
                self.refuse(rows, at, fault)
            is_placed &= ~is_wrong
        return Timed(starts_s, ends_s, is_placed, skipped)

    def refuse(self, rows: Whole, at: int, fault: Unplaced) -> None:
        column = self._columns.times.get(fault.field)
        label = "" if column is None else self._columns.label(column)
        row = int(self._cells.rows[rows[at // self.per_row]])
        self._faults.add(row, label, fault.error.message, fault.error.cause)

    def _settle_stamp(self, headings: dict[str, Cell]) -> None:
        periods = self._periods
        if periods.stamp != "start" or periods.is_stamp_told or self._numbers:
            return
        if "horodate" in words(headings.get("start", "")):
            periods.stamp = "end"  # as Enedis has it for the meters of homes
        elif _are_whole_days_of_ends(periods.written):
            took = "end" if not self._columns.has_own_names else "start"
            periods.stamp = "end" if took == "end" else "start"
            self._findings.name(
                "read_as",
                f"each time for its period's {took}. They run from one period after midnight to "
                "midnight, as ends do: say which they are in ?stamp=",
            )

    def _period_numbers(self, column: int) -> tuple[list[int], Whole]:
        filled, kind = self._cells.kinds([column])
        if any(cell == "" for (cell,) in filled):
            raise CellError(f"{self._columns.label(column)!r} has empty cells")
        numbers = np.array([int(str(cell)) for (cell,) in filled])
        first = min(int(numbers.min()), 1)
        if numbers.max() > 2 * max(_PERIODS_IN_A_DAY):
            raise CellError(
                f"{self._columns.label(column)!r} has {numbers.max()}, which no day has"
            )
        return list(range(1, numbers.max() - first + 2)), (numbers - first)[kind]

    def _kinds(self, rows: Whole) -> Whole:
        """The place of each of the rows' values among the different times."""
        kinds = self._kind_of_row[rows].astype(np.int64)
        if self.per_row > 1:
            return (kinds[:, None] * self.per_row + np.arange(self.per_row)).ravel()
        return kinds * len(self._numbers) + self._number_of_row[rows] if self._numbers else kinds

    def _placing(self, home: str) -> tuple[list[Placed | Unplaced], Whole]:
        """Also as an array of (4, times), which is -1 for those that can't be placed."""
        if home not in self._placings:
            placed = self._periods.place(home)
            if self._numbers:
                placed = _numbered(placed, len(self._numbers), self._periods.zone(home))
            elif self.per_row > 1:
                placed = _without_skipped_ends(placed)
            table = [each[:4] if isinstance(each, Placed) else (-1,) * 4 for each in placed]
            self._placings[home] = placed, np.array(table, np.int64).T.copy()
        return self._placings[home]

    def _lengths_s(
        self,
        rows: Whole,
        times_s: Whole,
        is_placed: Truths,
        site: Site,
        all_rows: Whole,
        is_energy: bool,
    ) -> Whole:
        if column := self._columns.of("length"):
            return np.repeat(self._stated_lengths_s(rows, column[0]), self.per_row)
        is_end, interval_s = self._periods.stamp == "end", int(site.interval.total_seconds())
        own_s = np.unique(times_s[is_placed])
        if self._columns.has_own_names and not is_energy and not is_end:
            # As the API has always done: the commonest gap, and at most an interval.
            gaps_s, counts = np.unique(np.minimum(np.diff(own_s), interval_s), return_counts=True)
            step_s = gaps_s[::-1][counts[::-1].argmax()] if len(gaps_s) else interval_s
            lengths_s = np.full(len(times_s), step_s)
        else:
            starts_s = self._placing(site.timezone)[1][0]
            if len(own_s) <= _STEADY_GAPS:
                around_s = starts_s[self._kinds(all_rows)] if len(all_rows) > 1 else starts_s
                own_s = np.union1d(own_s, around_s[around_s >= 0])
            steps_s = _steps_s(np.diff(own_s), interval_s)
            steps_s = np.append(steps_s[0], steps_s) if is_end else np.append(steps_s, steps_s[-1])
            lengths_s = steps_s[np.searchsorted(own_s, times_s).clip(max=len(own_s) - 1)]
        if self.per_row == 1:
            for step_s in np.unique(lengths_s[is_placed])[:10].tolist():
                way = "up to" if is_end else "from"
                self._findings.name("assumed_length", f"{step_s / 60:g} min {way} their times")
        return lengths_s

    def _stated_lengths_s(self, rows: Whole, column: int) -> Whole:
        codes, first, kind = np.unique(
            self._cells.codes[rows, column], return_index=True, return_inverse=True
        )
        in_seconds = bool({"s", "sec", "seconds"} & {*words(self._columns.headings[column].text)})
        lengths_s = []
        for code, at in zip(codes.tolist(), first.tolist(), strict=True):
            if (length_s := _length_s(cell := self._cells.distinct[code], in_seconds)) is None:
                row, label = int(self._cells.rows[rows[at]]), self._columns.label(column)
                self._faults.add(row, label, f"{shown(cell)} is not a length, such as 30 min")
            lengths_s.append(length_s or _HOUR_S)
        return np.array(lengths_s, np.int64)[kind]


def _length_s(cell: Cell, in_seconds: bool) -> int | None:
    if not (match := _LENGTH.fullmatch(str(cell).lower())):
        return None
    if match[3]:
        return int(match[3]) * 3600 + int(match[4]) * 60 or None
    unit = match[2] or ("s" if in_seconds or int(match[1]) in USUAL_LENGTHS_S else "m")
    return int(match[1]) * {"h": 3600, "m": 60, "s": 1}[unit] or None


def _steps_s(gaps_s: Whole, interval_s: int) -> Whole:
    """The period's length at each gap between times. A gap can also be of rows that are missing."""
    if not len(gaps_s):
        return np.array([interval_s])
    sizes_s, counts = np.unique(gaps_s, return_counts=True)
    usual_s = int(sizes_s[counts.argmax()])
    if usual_s > _HOUR_S and usual_s != _DAY_S and len(gaps_s) < 2:
        usual_s = interval_s
    run = np.cumsum(np.append(False, gaps_s[1:] != gaps_s[:-1]))
    is_steady = (np.bincount(run)[run] >= _STEADY_GAPS) & (gaps_s <= _HOUR_S)
    last_steady = np.maximum.accumulate(np.where(is_steady, np.arange(len(gaps_s)), -1))
    before_s = gaps_s[is_steady][0] if is_steady.any() else usual_s
    steps_s: Whole = np.minimum(gaps_s, np.where(last_steady < 0, before_s, gaps_s[last_steady]))
    return steps_s


def _are_whole_days_of_ends(written: Sequence[datetime]) -> bool:
    local = sorted({each.replace(tzinfo=None) for each in written})
    if len(local) < min(_PERIODS_IN_A_DAY) or local[-1].time() != time.min:
        return False
    step = local[1] - local[0]
    return step <= LONGEST_INTERVAL and (local[0] - step).time() == time.min


def _numbered(
    days: Sequence[Placed | Unplaced], count: int, zone: tzinfo
) -> list[Placed | Unplaced]:
    """Periods that are numbered from midnight go by the time elapsed, as settlement's do."""
    per_day = next((n for n in _PERIODS_IN_A_DAY if n * 23 <= count * 24 <= n * 25), None)
    if per_day is None:
        raise CellError(f"the periods are numbered up to {count}, which doesn't tell their length")
    length_s = _DAY_S // per_day
    placed: list[Placed | Unplaced] = []
    for day in days:
        if isinstance(day, Unplaced):
            placed += [day] * count
            continue
        next_day_s = (datetime.fromtimestamp(day.start_s, zone) + timedelta(days=1)).timestamp()
        for start_s in range(day.start_s, day.start_s + count * length_s, length_s):
            is_within = start_s < next_day_s
            placed.append(
                Placed(*(start_s, start_s + length_s) * 2) if is_within else _PAST_THE_DAY
            )
    return placed


def _without_skipped_ends(placed: list[Placed | Unplaced]) -> list[Placed | Unplaced]:
    """As the clocks go forward, 02:00 and 03:00 are one instant, which ends only one period."""
    kept, last, has_skipped = [], None, False
    for each in placed:
        kept.append(_PAST_THE_DAY if has_skipped and each == last else each)
        has_skipped = isinstance(each, Unplaced)
        last = last if has_skipped else each
    return kept
