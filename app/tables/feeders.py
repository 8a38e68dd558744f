"""The table of feeders that `leeway onboard` reads. A bad row spoils only its own feeder."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from app.errors import message_of
from app.schemas.feeders import Forecasting, NewFeeder, PolicyChanges, Schedule, SettingsChanges
from app.tables.faults import EMPTY, CellError
from app.tables.feeder_facts import NO_FEEDER
from app.tables.header import Layout
from app.tables.numbers import Numbers
from app.tables.reader import TableFile, read_table
from app.tables.sheets import Cell, shown
from app.tables.table import Column, Table
from solver_core.errors import InputError, InputProblem

_GROUPS: dict[str, type[BaseModel]] = {
    "network": SettingsChanges,
    "policy": PolicyChanges,
    "schedule": Schedule,
    "forecasting": Forecasting,
}
_OWN_COLUMNS = ("model", "name", "timezone", "tags")
_RATING = re.compile(r"([^\s:=;|,]+) ?[:=] ?(\d+(?:[.,]\d+)?)(?: ?a)?(?![^\s;|,])", re.IGNORECASE)
_LONGEST_RATINGS = 4000


class _Setting(NamedTuple):
    """A field of one of the API's objects, with its JSON schema."""

    group: str
    name: str
    schema: dict[str, Any]

    @property
    def types(self) -> set[str]:
        return {each.get("type") for each in self.schema.get("anyOf", [self.schema])}

    @property
    def default(self) -> object:
        return _GROUPS[self.group].model_fields[self.name].get_default()


def _settings_by_column() -> dict[str, _Setting]:
    """A column has its field's name, with its object's in front where two fields share one."""
    settings = [
        _Setting(group, name, schema)
        for group, model in _GROUPS.items()
        for name, schema in model.model_json_schema()["properties"].items()
    ]
    names = [each.name for each in settings]
    return {f"{s.group}_{s.name}" if names.count(s.name) > 1 else s.name: s for s in settings}


_SETTINGS = _settings_by_column()
FEEDERS = Layout(
    ("feeder", *_OWN_COLUMNS, *_SETTINGS),
    (("feeder",),),
    {"id": "feeder", "feeder_id": "feeder", "feeder_name": "name", "model_file": "model"}
    | {f"{each.group}.{each.name}": column for column, each in _SETTINGS.items()},
)


@dataclass(frozen=True)
class FeederRow:
    """`wanted` is None if there are `problems`. An empty cell leaves its field unset."""

    id: str
    wanted: NewFeeder | None = None
    network: SettingsChanges | None = None
    model: str | None = None  # its path, as it was written
    problems: Sequence[InputProblem] = ()


def read_feeders(file: TableFile) -> list[FeederRow]:
    """In the table's order. Raises only for what is wrong with the table as a whole."""
    table = read_table(file, FEEDERS, NO_FEEDER)
    if of_header := table.faults.by_row().get(table.header_row):
        raise InputError(*of_header)
    ids = _ids(table)
    values = _values(table)
    rows = {}
    for position, row in enumerate(table.rows):
        given = {name: own[position] for name, own in values.items() if position in own}
        rows[row] = _validated(table, row, ids[position] or "", given)
    for row, problems in table.faults.by_row().items():
        rows[row] = FeederRow(rows[row].id if row in rows else "", problems=problems)
    return [rows[row] for row in sorted(rows)]


def _ids(table: Table) -> list[str | None]:
    column = table.columns["feeder"]
    ids = table.texts(column)
    rows_of = defaultdict(list)
    for row, cell, feeder_id in zip(table.rows, column.cells, ids, strict=True):
        if feeder_id:
            rows_of[feeder_id.casefold()].append(row)
        elif cell == "":
            table.faults.add(row, column.label, EMPTY)
    for rows in rows_of.values():
        for row in rows if len(rows) > 1 else ():
            other = rows[1] if row == rows[0] else rows[0]
            message = f"is a duplicate: this feeder is in row {other} too"
            table.faults.add(row, column.label, message, "duplicate")
    return ids


def _values(table: Table) -> dict[str, dict[int, Any]]:
    """By column and position, for the cells that give one. `null` gives the default."""
    defaults = {"tags": []} | {name: setting.default for name, setting in _SETTINGS.items()}
    columns, values = {}, {}
    for name, column in table.columns.items():
        if name != "feeder":
            nulls = {at for at, cell in enumerate(column.cells) if str(cell).lower() == "null"}
            cells = ["" if at in nulls else cell for at, cell in enumerate(column.cells)]
            columns[name] = replace(column, cells=cells)
            values[name] = dict.fromkeys(nulls, defaults[name]) if name in defaults else {}
    types = {name: _SETTINGS[name].types if name in _SETTINGS else set() for name in columns}
    numbers = table.numbers({n: c for n, c in columns.items() if types[n] & {"number", "integer"}})
    for name, column in columns.items():
        read: Sequence[Any]
        if name in numbers:
            read = [_whole_if_possible(each) for each in numbers[name]]
        elif "boolean" in types[name]:
            read = table.truths(column)
        elif "object" in types[name]:
            read = table.read(column, _ratings if name == "line_ratings_a" else _word_or_json)
        else:
            read = _texts(table, name, column)
        values[name] |= {at: each for at, each in enumerate(read) if each is not None}
    return values


def _whole_if_possible(number: float | None) -> float | None:
    """The schemas take 30 for a float, but not 30.0 for an integer."""
    return int(number) if number is not None and number.is_integer() else number


def _texts(table: Table, name: str, column: Column) -> Sequence[object]:
    texts = table.texts(column)
    if name == "tags":
        return [text and _tags(text) for text in texts]
    if name in _SETTINGS and "enum" in _SETTINGS[name].schema:
        return [text and re.sub("[ -]", "_", text.lower()) for text in texts]
    return texts


def _tags(text: str) -> list[str]:
    tags = filter(None, map(str.strip, re.split(r"[;,|\n]", text)))
    return list({tag.casefold(): tag for tag in tags}.values())


def _word_or_json(cell: Cell) -> object:
    if not str(cell).startswith("{"):
        return str(cell).lower()
    try:
        return json.loads(str(cell))
    except (ValueError, RecursionError):
        raise CellError(f"{shown(cell)} starts like JSON, but isn't", "not JSON") from None


def _ratings(cell: Cell) -> object:
    text = " ".join(str(cell).split())
    if text.startswith("{"):
        return _word_or_json(text)
    if len(text) > _LONGEST_RATINGS or _RATING.sub("", text).strip(" ;|,"):
        advice = "write each line code and its amperes, as in main:300 service:90"
        raise CellError(f"{shown(cell)} is not a list of ratings: {advice}", "not ratings")
    pairs = _RATING.findall(text)
    if len({code.lower() for code, _ in pairs}) < len(pairs):
        raise CellError(f"{shown(cell)} rates a line code twice", "rated twice")
    numbers = Numbers((), None, "")
    return {code: numbers.read(amperes) for code, amperes in pairs}


def _validated(table: Table, row: int, feeder_id: str, given: dict[str, Any]) -> FeederRow:
    """What is wrong with it goes to the table's faults."""
    model = given.pop("model", None)
    body: dict[str, Any] = {"id": feeder_id or "unknown"}
    for name, value in given.items():
        if setting := _SETTINGS.get(name):
            body.setdefault(setting.group, {})[setting.name] = value
        else:
            body[name] = value

    def validate(schema: type[BaseModel], content: object, *group: str) -> Any:
        try:
            return schema.model_validate(content)
        except ValidationError as error:
            for each in error.errors():
                path = [str(part) for part in (*group, *each["loc"])]
                name = FEEDERS.field_of(".".join(path[:2])) or FEEDERS.field_of(path[0])
                label = table.columns[name].label if name in table.columns else path[0]
                table.faults.add(row, label, message_of(each))
            return None

    network = validate(SettingsChanges, body.pop("network", {}), "network")
    return FeederRow(feeder_id, validate(NewFeeder, body), network, model)
