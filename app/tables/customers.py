"""Tables with a row per customer: the register, and capabilities."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from app.errors import message_of
from app.intervals import EARLIEST, LATEST, Span
from app.schemas.common import MAX_PERIODS, MAX_TABLE_ROWS
from app.schemas.customers import Capability, CustomerRecord, NewDeclaration
from app.tables.curves import read_curves
from app.tables.faults import Faults, place
from app.tables.feeder_facts import NO_FEEDER, FeederFacts
from app.tables.header import Layout, is_power
from app.tables.numbers import showing_marks
from app.tables.reader import TableFile, read_table
from app.tables.sheets import Cell
from app.tables.table import Column, CustomerNames, Table, as_text
from app.tables.times import year_of
from solver_core.errors import InputError, InputProblem

_REGISTERED = tuple(name for name in CustomerRecord.model_fields if name != "id")
_DECLARED = tuple(name for name in Capability.model_fields if name != "id")
_NEEDED = ("max_export_kw", "max_import_kw")
_TRUE_OR_FALSE = ("coordinated", "volt_var_trusted", "holds_site_limits")
_VALIDITY = ("valid_from", "valid_until")
_CONNECTION_POINTS = ("connection_point", "nmi", "ean", "ean_code", "mprn", "mpan", "prm", "icp")
REGISTER = Layout(
    ("customer", *_REGISTERED),
    (("customer",), _REGISTERED),
    dict.fromkeys(_CONNECTION_POINTS, "connection_point_id"),
)
FLEET_REGISTER = Layout(
    ("feeder", *REGISTER.fields),
    (("feeder",), *REGISTER.required),
    {**REGISTER.aliases, "feeder_id": "feeder"},
)
CAPABILITIES = Layout(
    ("customer", *_DECLARED, *_VALIDITY), (("customer",), *((name,) for name in _NEEDED))
)

Content = TypeVar("Content")
Record = TypeVar("Record", bound=BaseModel)


@dataclass(frozen=True)
class FromRows(Generic[Content]):
    """What the JSON body would have held, and the row that each of its `customers` came from."""

    content: Content
    rows: list[int]

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Faults that are found later, at `customers[3].lfdi`, are told by row too."""
        try:
            yield
        except InputError as error:
            raise type(error)(*map(self._by_row, error.faults)) from None

    def _by_row(self, fault: InputProblem) -> InputProblem:
        if entry := re.fullmatch(r"customers\[(\d+)]\.(\w+)", fault.where):
            return InputProblem(place(self.rows[int(entry[1])], entry[2]), fault.message)
        return fault


def read_register(file: TableFile, feeder: FeederFacts) -> FromRows[list[CustomerRecord]]:
    """An empty cell leaves its field as it is, and `null` clears it."""
    return _register_in(read_table(file, REGISTER, feeder))


class FleetRegister:
    """A register with a column `feeder`. Each feeder's rows are read once it has a network."""

    def __init__(self, file: TableFile) -> None:
        self._table = table = read_table(file, FLEET_REGISTER, NO_FEEDER)
        column = table.columns["feeder"]
        self._positions: defaultdict[str, list[int]] = defaultdict(list)
        self.first_rows: dict[str, int] = {}  # by feeder, as it was first written
        for position, feeder_id in enumerate(table.read(column, as_text, required=True)):
            if feeder_id:
                if feeder_id.casefold() not in self._positions:
                    self.first_rows[feeder_id] = table.rows[position]
                self._positions[feeder_id.casefold()].append(position)
        # A row whose feeder can't be told might be missing from any of them.
        table.faults.raise_any()
        powers = (column.cells for name, column in table.columns.items() if is_power(name))
        table.other_numbers = showing_marks(set(chain.from_iterable(powers)))

    def has(self, feeder_id: str) -> bool:
        return feeder_id.casefold() in self._positions

    def read(self, feeder_id: str, feeder: FeederFacts) -> FromRows[list[CustomerRecord]]:
        whole, positions = self._table, self._positions[feeder_id.casefold()]
        part = replace(
            whole,
            feeder=feeder,
            names=CustomerNames(feeder.plausible_kw),
            faults=Faults(),
            rows=[whole.rows[at] for at in positions],
            columns={
                name: replace(column, cells=[column.cells[at] for at in positions])
                for name, column in whole.columns.items()
            },
        )
        return _register_in(part)


def _register_in(table: Table) -> FromRows[list[CustomerRecord]]:
    records = _records(table, CustomerRecord)
    for field, noun in (("id", "customer"), ("lfdi", "LFDI")):
        first_rows: dict[str, int] = {}
        for position, record in records.items():
            row, value = table.rows[position], getattr(record, field)
            if value and (first := first_rows.setdefault(value, row)) != row:
                message = f"is a duplicate: {noun} {value!r} is in row {first} too"
                table.faults.add(row, "", message, f"duplicate {noun}")
    table.faults.raise_any()
    return FromRows(list(records.values()), table.rows)


def read_capabilities(file: TableFile, feeder: FeederFacts) -> list[FromRows[NewDeclaration]]:
    """A declaration for each period of validity."""
    table = read_table(file, CAPABILITIES, feeder)
    records = _records(table, Capability, _NEEDED)
    spans = _validity(table)
    by_span: defaultdict[Span, list[int]] = defaultdict(list)
    previous: dict[str, int] = {}
    for position in sorted(records.keys() & spans.keys(), key=lambda at: (spans[at], at)):
        row, record, span = table.rows[position], records[position], spans[position]
        if record.coordinated and record.id not in feeder.with_aggregator:
            message = f"customer {record.id!r} has no aggregator to coordinate it"
            table.faults.add(row, "coordinated", message, "no aggregator")
        if (other := previous.get(record.id)) is not None and spans[other].end > span.start:
            message = f"customer {record.id!r} is in row {table.rows[other]} for the same time"
            table.faults.add(row, "", f"is a duplicate: {message}", "duplicate")
        else:
            previous[record.id] = position
        by_span[span].append(position)
    table.faults.raise_any()
    if len(by_span) > MAX_PERIODS:
        raise InputError(InputProblem("file", f"has over {MAX_PERIODS} periods: send it in parts"))
    return [
        FromRows(
            NewDeclaration(
                valid_from=None if span.start == EARLIEST else span.start,
                valid_until=None if span.end == LATEST else span.end,
                customers=[records[position] for position in positions],
            ),
            [table.rows[position] for position in positions],
        )
        for span, positions in by_span.items()
    ]


def _validity(table: Table) -> dict[int, Span]:
    """By position, for the rows whose period can be read."""
    columns = {n: _without_open_ends(n, c) for n, c in table.columns.items() if n in _VALIDITY}
    times = table.times(columns)
    spans = {}
    for position, row in enumerate(table.rows):
        given = {n: times[n][position] for n, c in columns.items() if c.cells[position] != ""}
        if None not in given.values():
            span = Span(given.get("valid_from") or EARLIEST, given.get("valid_until") or LATEST)
            if span.end > span.start:
                spans[position] = span
            else:
                table.faults.add(row, "valid_until", "must be after valid_from")
    return spans


def _without_open_ends(name: str, column: Column) -> Column:
    """Databases write no bound as a far date, such as 31.12.9999 or 1900-01-01."""

    def is_open(cell: Cell) -> bool:
        if (year := year_of(cell)) is None:
            return False
        return year >= LATEST.year if name == "valid_until" else year < EARLIEST.year

    return replace(column, cells=["" if is_open(cell) else cell for cell in column.cells])


def _records(table: Table, model: type[Record], required: Sequence[str] = ()) -> dict[int, Record]:
    """By position. A row with a bad cell keeps its other fields, for the checks across rows."""
    if len(table.rows) > MAX_TABLE_ROWS:
        message = f"has over {MAX_TABLE_ROWS:,} rows: send it in parts"
        raise InputError(InputProblem("file", message))
    customers = table.customers()
    nulls = _take_nulls(table, model)
    columns = {name: c for name, c in table.columns.items() if name in model.model_fields}
    powers = table.numbers({n: c for n, c in columns.items() if is_power(n)}, required)
    values: dict[str, Sequence[Any]] = {**powers}
    for name, column in columns.items():
        if name in powers:
            table.refuse_watts(column, powers[name], customers)
        elif name == "volt_var":
            values[name] = read_curves(table, column)
        elif name == "connection_point_id":
            values[name] = [text and _as_digits(text) for text in table.texts(column)]
        else:
            values[name] = table.truths(column) if name in _TRUE_OR_FALSE else table.texts(column)
    records = {}
    for position, customer in enumerate(customers):
        given = {name: each[position] for name, each in values.items()}
        given = {n: v for n, v in given.items() if v is not None or (n, position) in nulls}
        given["id"] = customer or "unknown"
        try:
            record = model.model_validate(given)
        except ValidationError as error:
            for each in error.errors():
                if each["type"] != "missing":  # that cell's fault is recorded already
                    name = str(each["loc"][0])
                    label = columns[name].label if name in columns else name
                    table.faults.add(table.rows[position], label, message_of(each))
            record = model.model_construct(**given)
        if customer:
            records[position] = record
    return records


def _as_digits(text: str) -> str:
    """A meter's number that was saved as a quantity: 4100000001.0, or 4,100,000,001."""
    is_quantity = re.fullmatch(r"(\d{7,15}|\d{1,3}(,\d{3}){2,4})(\.0+)?", text, re.ASCII)
    return is_quantity[1].replace(",", "") if is_quantity else text


def _take_nulls(table: Table, model: type[BaseModel]) -> set[tuple[str, int]]:
    """Empty the cells that say `null` where a field can be null, and say which they were."""
    nulls = set()
    for name, column in list(table.columns.items()):
        field = model.model_fields.get(name)
        if name in _VALIDITY or (field and field.default is None):
            found = {at for at, cell in enumerate(column.cells) if str(cell).lower() == "null"}
            cells = ["" if at in found else cell for at, cell in enumerate(column.cells)]
            table.columns[name] = replace(column, cells=cells)
            nulls |= {(name, position) for position in found}
    return nulls
