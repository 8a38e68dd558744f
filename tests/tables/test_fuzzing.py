"""Whatever is done to a file, it is read or refused: never a crash."""

import random
import re
from collections import Counter

import pytest

from app.schemas.measurements import Reading
from solver_core.errors import InputError
from tests.tables.meter_samples import SAMPLES
from tests.tables.samples import TABLES, as_csv, as_xlsx, parts_of, readings, zipped

TOKENS = [
    *("", " ", '"', ",", ";", "\t", "\n", "\0", "null", "NaN", "-1", "1,234", "1e400", "9" * 5000),
    *("0", "²", "٣", "ash", "end", "date", "time", "source_pu", "lfdi", "valid_until", "13:00"),
    *("0001-01-01 00:00+14", "9999-12-31 24:00", "00/00/00", "2030-10-27 02:30", "2999-12-31"),
    *(
        "31.12.1969",
        "1 foo 2030",
        "99999",
        "=A1",
        "#",
        "'",
        "load_error_kw",
        "rating_kva",
        "\ud7ff",
    ),
]
ROUNDS = 40
OPTIONS = [{}, {}, {"decimal": "comma"}, {"date_order": "ymd"}, {"encoding": "utf-16"}]
METER_TOKENS = [
    *TOKENS,
    *("kWh", "Wh", "V", "kVArh", "Import", "Export", "E2", "Q1", "N", "S14", "Unit", "Register"),
    *("Period", "Duration", "Time zone", "Quality", "NMI", "24:00", "1:00-2:00", "1e308", "-1e308"),
    *("100", "200", "300", "400", "900", "1", "15", "19", "29", "1440", "inf", "2026-03-29 02:30"),
    *("1970-01-01 01:00", "25-10-2026 02:00", "Total", "1 kW", "UTC+99", "Europe/Nowhere"),
]
METER_ROUNDS = 25
METER_OPTIONS = [
    *({}, {}, {}, {"unit": "kwh"}, {"positive": "import"}, {"stamp": "end"}, {"customer": "ash"}),
    *({"timezone": "-05:00"}, {"column": ["value:end", "start:Unit"]}, {"ignore": ["date", "ash"]}),
]


def with_other_cells(rows, draw, tokens=TOKENS):
    rows = [list(row) for row in rows]
    for _ in range(draw.randint(1, 3)):
        row, change = draw.choice(rows), draw.randrange(4)
        if change == 0:
            rows.insert(draw.randrange(len(rows)), list(row))
        elif change == 1:
            for each in rows:
                each.append(draw.choice(tokens))
        else:
            at = draw.randrange(len(row))
            row[at : at + change - 2] = [draw.choice(tokens)]
    return rows


def with_other_bytes(content, draw):
    content = bytearray(content)
    for _ in range(draw.randint(1, 3)):
        at = draw.randrange(len(content))
        new = draw.choice([draw.randbytes(1), draw.choice(TOKENS).encode()])
        content[at : at + draw.randrange(3)] = new
    return bytes(content)


def damaged(rows, draw, count):
    book = as_xlsx(rows)
    parts = parts_of(book)
    for _ in range(count):
        for _ in range(10):
            yield as_csv(with_other_cells(rows, draw), draw.choice(",;\t"))
            yield with_other_bytes(as_csv(rows).encode(draw.choice(["utf-8", "utf-16"])), draw)
        name = draw.choice([name for name in parts if name.startswith("xl/")])
        yield zipped(parts | {name: with_other_bytes(parts[name], draw)})
        yield with_other_bytes(book, draw)
        changed = with_other_cells(rows, draw)
        yield as_xlsx([[cell for cell in row if cell != "\0"] for row in changed])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("table", TABLES)
def test_damaged_files_are_read_or_refused(table):
    (read, rows), draw = TABLES[table], random.Random(table)
    outcomes = Counter()
    for content in damaged(rows, draw, ROUNDS):
        try:
            outcomes["read" if read(content, **draw.choice(OPTIONS)) else "nothing"] += 1
        except InputError as error:
            outcomes["refused" if error.faults else "unexplained"] += 1
    assert outcomes.keys() == {"read", "refused"}


def damaged_meter_files(text, draw, count):
    delimiter = ";" if ";" in text else ","
    rows = [line.split(delimiter) for line in text.splitlines()]
    archive = zipped({"a.csv": text})
    for _ in range(count):
        if text.startswith("<"):
            pieces = re.split(r"(?<=>)|(?=<)", text)
            for _ in range(draw.randint(1, 3)):
                at = draw.choice([n for n, piece in enumerate(pieces) if piece[:1] != "<"])
                pieces[at] = draw.choice(METER_TOKENS)
            yield "".join(pieces)
        else:
            for _ in range(2):
                changed = with_other_cells(rows, draw, METER_TOKENS)
                yield "\n".join(map(delimiter.join, changed))
        yield with_other_bytes(text.encode(), draw)
        yield draw.choice([with_other_bytes(archive, draw), text[: draw.randrange(len(text))]])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("sample", SAMPLES)
def test_damaged_meter_files_are_read_or_refused(sample):
    draw, outcomes = random.Random(sample), Counter()
    for content in damaged_meter_files(SAMPLES[sample], draw, METER_ROUNDS):
        try:
            found = readings(content, **draw.choice(METER_OPTIONS))
        except InputError as error:
            outcomes["refused" if error.faults else "unexplained"] += 1
        else:
            outcomes["read" if found else "nothing"] += 1
            for each in found[:2] + found[-2:]:  # as the API would take them in JSON
                Reading(**{name: getattr(each, name) for name in Reading.model_fields})
    assert outcomes.keys() == {"read", "refused"}
