"""Forecast tables: long, with a row per customer and time, or wide, with a column per customer."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice, repeat

from app.schemas.forecasts import (
    MAX_FORECAST_INTERVALS,
    SOURCE_FIELDS,
    IntervalLoads,
    LoadFigures,
    load_figures,
)
from app.tables.averaging import Period, mean_and_error, periods_by_interval, usual_step_s
from app.tables.evidence import direction_in_title, sign_rule_in, units_in
from app.tables.feeder_facts import FeederFacts
from app.tables.header import Layout
from app.tables.reader import TableFile, read_table
from app.tables.row_times import TIME_ALIASES, TIME_FIELDS, Seconds, row_times
from app.tables.table import Table
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_SOURCE_ERROR_PU, PER_UNIT_RANGE
from solver_core.formats.result import Notice
from solver_core.notices import count_of

MAX_LOADS = 2_000_000  # customers times intervals

_FIGURES = ("load_kw", "load_kvar", "load_error_kw", "load_error_kvar")
_SOURCE_RANGES = {"source_pu": PER_UNIT_RANGE, "source_error_pu": (0.0, MAX_SOURCE_ERROR_PU)}
LAYOUT = Layout(
    fields=(*TIME_FIELDS, "customer", *_FIGURES, *SOURCE_FIELDS),
    required=(TIME_FIELDS, ("customer",), ("load_kw",)),
    aliases=TIME_ALIASES,
    may_be_wide=True,
)

Values = Sequence[float | None]
Coverage = Iterable[tuple[int, list[Period]]]
Series = Iterator[tuple[str, dict[str, Values], Coverage]]  # each customer's figures and intervals


@dataclass(frozen=True)
class TableForecast:
    intervals: list[IntervalLoads]
    warnings: list[Notice]


def read_forecasts(file: TableFile, feeder: FeederFacts) -> TableForecast:
    table = read_table(file, LAYOUT, feeder)
    _refuse_contrary_title(table)
    if table.customer_columns:
        starts_s, ends_s = row_times(table, [None] * len(table.rows))
        numbers, customers = _wide(table, starts_s, ends_s)
    else:
        owners = table.customers()
        starts_s, ends_s = row_times(table, owners)
        numbers, customers = _long(table, owners, starts_s, ends_s)
    loads: defaultdict[int, dict[str, LoadFigures]] = defaultdict(dict)
    averaged = size = 0
    for customer, figures, coverage in customers:
        for start_s, parts in coverage:
            loads[start_s][customer] = _averaged(figures, parts)
            averaged += len(parts) > 1
            size += 1
        if size > MAX_LOADS or len(loads) > MAX_FORECAST_INTERVALS:
            limits = f"{MAX_FORECAST_INTERVALS:,} intervals or {MAX_LOADS:,} loads"
            raise InputError(InputProblem("file", f"has over {limits}: send it in parts"))
    sources = _sources(table, numbers, starts_s, ends_s)
    table.faults.raise_any()
    intervals = [
        IntervalLoads(datetime.fromtimestamp(start_s, UTC), loads[start_s], sources[start_s])
        for start_s in sorted(loads)
    ]
    return TableForecast(intervals, list(_warnings(table, intervals, averaged)))


def _refuse_contrary_title(table: Table) -> None:
    title = f"{table.title} | {table.sheet.name}"
    units = units_in(title, is_title=True)
    others = [u.name for u in units if u.figure == "site_kw" and (u.scale != 1 or u.is_energy)]
    if others:
        message = f"the title speaks of {min(others)!r}, but the values must be average power in kW"
        table.faults.add(table.header_row, "", f"{message}: convert them, and mend the title")
    # The heading `load_kw` outweighs a title's subject, but not its rule of signs.
    if (sign_rule_in(title) or (table.customer_columns and direction_in_title(title))) == "export":
        message = "the title speaks of export, but consumption must be positive"
        table.faults.add(table.header_row, "", f"{message}: see to the signs, and mend the title")


def _long(
    table: Table, customers: Sequence[str | None], starts_s: Seconds, ends_s: Seconds
) -> tuple[Mapping[str, Values], Series]:
    columns = {n: c for n, c in table.columns.items() if n in (*_FIGURES, *SOURCE_FIELDS)}
    figures: dict[str, Values] = {**table.numbers(columns, required=["load_kw"])}
    for name in _FIGURES:
        if name in figures:
            table.refuse_watts(columns[name], figures[name], customers)
            if "error" in name:
                table.refuse_outside(columns[name], figures[name], 0, None)
    positions: defaultdict[str, list[int]] = defaultdict(list)
    for position, customer in enumerate(customers):
        if customer is not None:
            positions[customer].append(position)
    return figures, (
        (customer, figures, _coverage(table, own, starts_s, ends_s, f"customer {customer!r} has"))
        for customer, own in positions.items()
    )


def _wide(table: Table, starts_s: Seconds, ends_s: Seconds) -> tuple[Mapping[str, Values], Series]:
    for name in _FIGURES:
        if name in table.columns:
            message = f"{name} needs the long layout, with the columns start, customer and load_kw"
            table.faults.add(table.header_row, "", message)
    source = {name: column for name, column in table.columns.items() if name in SOURCE_FIELDS}
    values = table.numbers(table.customer_columns | source, required=table.customer_columns)
    for customer, column in table.customer_columns.items():
        table.refuse_watts(column, values[customer], repeat(customer))
    coverage = list(_coverage(table, range(len(table.rows)), starts_s, ends_s, "the table has"))
    return values, (
        (customer, {"load_kw": values[customer]}, coverage) for customer in table.customer_columns
    )


def _coverage(
    table: Table, positions: Sequence[int], starts_s: Seconds, ends_s: Seconds, whose: str
) -> Coverage:
    interval_s = int(table.feeder.interval.total_seconds())
    timed = [(start_s, at) for at in positions if (start_s := starts_s[at]) is not None]
    if ends_s:
        periods = [(s, end_s, at) for s, at in timed if (end_s := ends_s[at]) is not None]
    else:
        step_s = usual_step_s([start_s for start_s, _ in timed], interval_s)
        periods = [(start_s, start_s + step_s, at) for start_s, at in timed]
    # Made one at a time: held together, they set the garbage collector on the whole table.
    in_order = map(Period._make, sorted(periods))
    covered = periods_by_interval(in_order, interval_s, table.rows, whose, table.faults)
    return islice(covered, MAX_FORECAST_INTERVALS + 1)  # enough to be refused as too long


def _averaged(figures: dict[str, Values], parts: Sequence[Period]) -> LoadFigures:
    if len(parts) == 1:
        return _row_figures(figures, parts[0].position)
    rows = [_row_figures(figures, part.position) for part in parts]
    kw, kvar, error_kw, error_kvar = ([row[name] for row in rows] for name in _FIGURES)
    mean_kw, spread_kw = mean_and_error(kw, error_kw, parts)
    mean_kvar, spread_kvar = mean_and_error(kvar, error_kvar, parts)
    return load_figures(mean_kw, mean_kvar, spread_kw, spread_kvar)


def _row_figures(figures: dict[str, Values], position: int) -> LoadFigures:
    kw, kvar, error_kw, error_kvar = [
        figures[name][position] if name in figures else None for name in _FIGURES
    ]
    # A missing load_kw has been recorded as a fault, so its stand-in is never stored.
    return load_figures(kw or 0.0, kvar, error_kw or 0.0, error_kvar or 0.0)


def _sources(
    table: Table, numbers: Mapping[str, Values], starts_s: Seconds, ends_s: Seconds
) -> defaultdict[int, dict[str, float | None]]:
    """By interval. A band that is given is widened to hold the spread of finer rows' voltages."""
    sources: defaultdict[int, dict[str, float | None]] = defaultdict(dict)
    spread_pu = {}
    for start_s, parts, given in _source_figure(table, "source_pu", numbers, starts_s, ends_s):
        mean_pu, spread_pu[start_s] = mean_and_error(given, [0.0] * len(parts), parts)
        sources[start_s]["source_pu"] = mean_pu
    bands = _source_figure(table, "source_error_pu", numbers, starts_s, ends_s)
    for start_s, parts, given in bands:
        sources[start_s]["source_error_pu"] = error_pu = max(given) + spread_pu.get(start_s, 0.0)
        if max(given) <= MAX_SOURCE_ERROR_PU < error_pu:
            message = f"is over {MAX_SOURCE_ERROR_PU:g} with the spread of the interval's source_pu"
            table.faults.add(table.rows[parts[0].position], "source_error_pu", message)
    return sources


def _source_figure(
    table: Table, name: str, numbers: Mapping[str, Values], starts_s: Seconds, ends_s: Seconds
) -> Iterator[tuple[int, list[Period], list[float]]]:
    """Each interval's rows and values. In a long table, any or all of a time's rows may give it."""
    if name not in table.columns:
        return
    column, values = table.columns[name], numbers[name]
    table.refuse_outside(column, values, *_SOURCE_RANGES[name])
    first_at: dict[int, int] = {}
    for position, (start_s, value) in enumerate(zip(starts_s, values, strict=True)):
        if start_s is not None and value is not None:
            first = first_at.setdefault(start_s, position)
            if values[first] != value:
                message = f"differs from row {table.rows[first]}, which is for the same time"
                table.faults.add(table.rows[position], column.label, message, name)
    for at_s, parts in _coverage(table, list(first_at.values()), starts_s, ends_s, f"{name} has"):
        yield at_s, parts, [values[part.position] or 0.0 for part in parts]


def _warnings(table: Table, intervals: Sequence[IntervalLoads], averaged: int) -> Iterator[Notice]:
    if averaged:
        message = f"{count_of(averaged, 'load')} came from finer rows, whose spread is in the error"
        if whole := sum(len(interval.loads) for interval in intervals) - averaged:
            message += f". {count_of(whole, 'load')} had one row, taken for the whole interval"
        if any(interval.source.keys() == {"source_pu"} for interval in intervals):
            message += ". source_pu is averaged too, and no error covers its spread"
            message += " unless the table has source_error_pu"
        yield Notice(code="averaged", message=message)
    spanned = (intervals[-1].start - intervals[0].start) // table.feeder.interval + 1
    if spanned > len(intervals):
        message = (
            f"the table skips {count_of(spanned - len(intervals), 'interval')}. A row lasts one "
            "interval at most, unless an `end` column says otherwise"
        )
        yield Notice(code="gaps", message=message)
    yield from table.sheet_warnings()
