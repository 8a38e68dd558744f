"""Tables of readings, with a row per customer and time.

There is no wide layout: without the heading `site_kw`, nothing would say that export is positive.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from app.intervals import LATEST
from app.schemas.measurements import LONGEST_READING, MAX_READINGS, MAX_VOLTAGE_V, Reading
from app.tables.averaging import usual_step_s
from app.tables.feeder_facts import FeederFacts
from app.tables.header import Layout, is_power
from app.tables.reader import TableFile, read_table
from app.tables.row_times import TIME_ALIASES, TIME_FIELDS, Seconds, row_times
from app.tables.table import Table
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import some_of

_FIGURES = ("site_kw", "site_kvar", "voltage_v")
LAYOUT = Layout(
    fields=(*TIME_FIELDS, "customer", *_FIGURES),
    required=(TIME_FIELDS, ("customer",), ("site_kw",)),
    aliases=TIME_ALIASES,
)


@dataclass(frozen=True)
class TableReadings:
    readings: list[Reading]
    warnings: list[Notice]


def read_measurements(file: TableFile, feeder: FeederFacts) -> TableReadings:
    table = read_table(file, LAYOUT, feeder)
    if len(table.rows) > MAX_READINGS:
        raise InputError(InputProblem("file", f"has over {MAX_READINGS:,} rows: send it in parts"))
    customers, warnings = table.customers(), []
    starts_s, ends_s = row_times(table, customers)
    if not ends_s:
        ends_s, assumed = _usual_ends(table, customers, starts_s)
        warnings.append(assumed)
    columns = {name: table.columns[name] for name in _FIGURES if name in table.columns}
    figures = table.numbers(columns, required=["site_kw"])
    for name, column in columns.items():
        if is_power(name):
            table.refuse_watts(column, figures[name], customers)
        else:
            table.refuse_outside(column, figures[name], 0, MAX_VOLTAGE_V)
    periods = _periods(table, customers, starts_s, ends_s)
    table.faults.raise_any()
    readings = [
        Reading.model_validate(
            {name: values[position] for name, values in figures.items()}
            | {"customer": customer}
            | {
                "start": datetime.fromtimestamp(start_s, UTC),
                "end": datetime.fromtimestamp(end_s, UTC),
            }
        )
        for (customer, start_s, end_s), position in periods.items()
    ]
    return TableReadings(readings, warnings + table.sheet_warnings())


def _usual_ends(
    table: Table, customers: Sequence[str | None], starts_s: Seconds
) -> tuple[Seconds, Notice]:
    own_starts_s = defaultdict(list)
    for customer, start_s in zip(customers, starts_s, strict=True):
        if start_s is not None:
            own_starts_s[customer].append(start_s)
    interval_s = int(table.feeder.interval.total_seconds())
    steps_s = {name: usual_step_s(own, interval_s) for name, own in own_starts_s.items()}
    ends_s = [
        None if start_s is None else start_s + steps_s[customer]
        for customer, start_s in zip(customers, starts_s, strict=True)
    ]
    lengths = some_of(f"{step_s / 60:g}" for step_s in sorted(steps_s.values()))
    message = f"with no `end` column, rows were taken to last {lengths} min from their times"
    return ends_s, Notice(code="assumed_length", message=message)


def _periods(
    table: Table, customers: Sequence[str | None], starts_s: Seconds, ends_s: Seconds
) -> dict[tuple[str, int, int], int]:
    """The position of the row for each customer, start and end."""
    positions: dict[tuple[str, int, int], int] = {}
    for position, (customer, start_s, end_s) in enumerate(
        zip(customers, starts_s, ends_s, strict=True)
    ):
        row = table.rows[position]
        if customer is None or start_s is None or end_s is None:
            continue
        if not 0 < end_s - start_s <= LONGEST_READING.total_seconds():
            table.faults.add(row, "end", "must be after the start, by 24 hours at most")
        elif end_s >= LATEST.timestamp():
            table.faults.add(row, "", f"ends after the year {LATEST.year - 1}")
        elif (first := positions.setdefault((customer, start_s, end_s), position)) != position:
            message = f"customer {customer!r} is in row {table.rows[first]} for the same time"
            table.faults.add(row, "", f"is a duplicate: {message}", "duplicate")
    return positions
