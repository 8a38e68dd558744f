"""A small feeder, its tables, and ways to save them."""

import csv
import io
import math
import zipfile
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest
from openpyxl import Workbook

from app.schemas.tables import MeterOptions, TableOptions
from app.tables.customers import read_capabilities, read_register
from app.tables.feeder_facts import FeederFacts
from app.tables.forecasts import read_forecasts
from app.tables.meters.files import read_meter_file
from app.tables.reader import TableFile
from solver_core.errors import InputError

LANE = FeederFacts(
    timezone="Europe/Brussels",
    interval=timedelta(minutes=30),
    plausible_kw=dict.fromkeys(("ash", "birch", "müller", "łódź", "12"), 100.0),
    with_aggregator={"birch"},
)
POINTS = {"ash": "4102000001", "birch": "541448800000000024", "müller": "01234567890123"}
SHEET_PART = "xl/worksheets/sheet1.xml"

ONE, HALF_PAST = (datetime(2030, 1, 25, 12, minute, tzinfo=UTC) for minute in (0, 30))
LONG = [
    ["start", "customer", "load_kw", "load_kvar"],
    ["2030-01-25 13:00", "ash", 1.25, 0.5],
    ["2030-01-25 13:00", "müller", -2.125, 0.0],
    ["2030-01-25 13:30", "ash", 0.75, 0.25],
    ["2030-01-25 13:30", "müller", 3.0, 1.0],
]
WIDE = [
    ["start", "ash", "müller"],
    ["2030-01-25 13:00", 1.25, -2.125],
    ["2030-01-25 13:30", 0.75, 3.0],
]
REGISTER = [
    ["customer", "aggregator", "connection_point_id", "export_limit_kw"],
    ["ash", "Énergie, Nord", "0041", 5.5],
    ["müller", "south", "0042", 10.0],
]
CAPABILITIES = [
    ["customer", "max_export_kw", "max_import_kw", "coordinated", "valid_from"],
    ["birch", 4.6, 7.4, "true", "2030-01-25 13:00"],
    ["müller", 2.125, 0.0, "false", "2030-01-25 13:00"],
]
READINGS = [
    ["start", "end", "customer", "site_kw", "site_kvar", "voltage_v"],
    ["2030-01-25 13:00", "2030-01-25 13:05", "ash", 1.25, -0.5, 241.5],
    ["2030-01-25 13:00", "2030-01-25 14:00", "müller", -2.125, 0.25, 229.0],
]


class Row(NamedTuple):
    customer: str
    start: datetime
    end: datetime
    is_estimated: bool
    site_kw: float
    site_kvar: float | None = None
    voltage_v: float | None = None
    controlled_kw: float | None = None
    export_kw: float | None = None


def as_csv(rows, delimiter=",", decimal=".", newline="\n", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline, **dialect).writerows(
        [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()


def as_xlsx(rows, edit=lambda book: None, **other_sheets):
    book = Workbook()
    for sheet, content in [(book.active, rows)] + [
        (book.create_sheet(name), content) for name, content in other_sheets.items()
    ]:
        for row in content:
            sheet.append(row)
    edit(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parts_of(workbook):
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def rewritten(workbook, old, new, part=SHEET_PART):
    parts = parts_of(workbook)
    # openpyxl writes empty elements in another way where lxml is installed.
    text = parts[part].replace(b"<v></v>", b"<v/>").replace(b" />", b"/>")
    assert old in text
    return zipped(parts | {part: text.replace(old, new)})


def _file(content, options):
    content = as_csv(content) if isinstance(content, list) else content
    return TableFile(
        content.encode() if isinstance(content, str) else content, TableOptions(**options)
    )


def whole_forecast(content, **options):
    return read_forecasts(_file(content, options), LANE)


def forecast(content, **options):
    return {each.start: each.loads for each in whole_forecast(content, **options).intervals}


def register(content, **options):
    records = read_register(_file(content, options), LANE).content
    return [record.model_dump(exclude_unset=True) for record in records]


def capabilities(content, **options):
    return [part.content for part in read_capabilities(_file(content, options), LANE)]


def meter_file(content, zone=LANE.timezone, defaults=None, **options):
    customers = dict.fromkeys(LANE.plausible_kw) | POINTS
    content = _file(content, {}).content
    return read_meter_file(content, customers, zone, MeterOptions(**options), defaults)


def readings(content, **options):
    """By customer, and then in order of time."""
    found = []
    for site, series in meter_file(content, **options).series.items():
        for at, times_s in enumerate(zip(series.starts_s, series.ends_s, strict=True)):
            start, end = (datetime.fromtimestamp(each, UTC) for each in times_s)
            figures = {n: v[at] for n, v in series.figures.items() if not math.isnan(v[at])}
            found.append(Row(site.id, start, end, bool(series.is_estimated[at]), **figures))
    return found


def warnings(content, **options):
    return {each.code: each.message for each in meter_file(content, **options).warnings}


def refusal(read, content, **options):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    return str(caught.value)


TABLES = {
    "long": (forecast, LONG),
    "wide": (forecast, WIDE),
    "register": (register, REGISTER),
    "capabilities": (capabilities, CAPABILITIES),
    "readings": (readings, READINGS),
}
