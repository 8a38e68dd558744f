"""When each row begins and ends, in a table with a row for each period."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta

from app.tables.sheets import Cell, Unreadable
from app.tables.table import Column, Table

START_FIELDS = ("start", "date", "time")
TIME_ALIASES = dict.fromkeys(
    ("timestamp", "datetime", "interval_start", "period_start", "start_time"), "start"
) | dict.fromkeys(("interval_end", "period_end", "end_time"), "end")

_CLOCK_ALONE = re.compile(r"\d\d?([:h]\d\d|\.\d\d$| ?[ap]\.?m)", re.IGNORECASE)
_SERIAL_DAY = re.compile(r"[3-9]\d{4}([.,]0+)?", re.ASCII)
_MIDNIGHT = re.compile(r"0?0[:.h]00(:00)?|12(:00){0,2} ?a\.?m\.?", re.IGNORECASE)

Seconds = Sequence[int | None]  # Unix time


def row_times(table: Table) -> tuple[Seconds, Seconds]:
    """Each row's start and, if it has a column, its end. The day may have a column of its own."""
    columns = table.columns
    clocks = [columns[name] for name in ("start", "time") if name in columns]
    if len(clocks) > 1:
        message = f"the columns {clocks[0].label!r} and {clocks[1].label!r} both give the start"
        table.faults.add(table.header_row, "", f"{message}: name one in ?ignore=")
    wanted = {"start": clocks[0] if clocks else columns["date"]}
    if "end" in columns:
        wanted["end"] = columns["end"]
    if clocks and "date" in columns:
        if end := wanted.get("end"):  # a day's last row ends on the next
            cells = ["24:00" if _MIDNIGHT.fullmatch(str(cell)) else cell for cell in end.cells]
            wanted["end"] = replace(end, cells=cells)
        days, day_zero = columns["date"], table.sheet.day_zero
        wanted = {name: _on_days(column, days, day_zero) for name, column in wanted.items()}
    seconds = {
        name: [None if moment is None else int(moment.timestamp()) for moment in moments]
        for name, moments in table.times(wanted, required=wanted).items()
    }
    return seconds["start"], seconds.get("end", ())


def _on_days(clock: Column, days: Column, day_zero: datetime) -> Column:
    def joined(day: Cell, cell: Cell) -> Cell:
        if not (isinstance(cell, str) and _CLOCK_ALONE.match(cell)):
            return cell
        if _SERIAL_DAY.fullmatch(str(day)):
            day = day_zero + timedelta(days=int(str(day)[:5]))
        if isinstance(day, datetime) and day.time() == time.min:
            day = day.date().isoformat()
        return day if isinstance(day, Unreadable) else f"{day} {cell}"

    return replace(clock, cells=list(map(joined, days.cells, clock.cells)))
