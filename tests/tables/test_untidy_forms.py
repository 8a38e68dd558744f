"""An untidy table reads like the clean one."""

import csv
import unicodedata
from datetime import UTC, datetime, time

import pytest

from tests.tables.samples import (
    CAPABILITIES,
    HALF_PAST,
    LONG,
    ONE,
    REGISTER,
    TABLES,
    WIDE,
    as_csv,
    as_xlsx,
    capabilities,
    forecast,
    register,
    rewritten,
)

TITLES = [["Lane, feeder 7; winter"], [], ["Exported", "2030-01-02"], ["", ""]]


def with_headings(rows, respell):
    return [[respell(heading) for heading in rows[0]], *rows[1:]]


def with_real_dates(rows):
    return [
        [datetime.fromisoformat(c) if str(c).startswith("2030") else c for c in row] for row in rows
    ]


FORMS = {
    "byte-order mark": lambda rows: as_csv(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_csv(rows, "\t", newline="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: as_csv(rows).encode("utf-16-be"),
    "windows-1252": lambda rows: as_csv(rows).encode("cp1252"),
    "mac roman": lambda rows: as_csv(rows, newline="\r").encode("mac_roman"),
    "decomposed accents": lambda rows: unicodedata.normalize("NFD", as_csv(rows)),
    "semicolons": lambda rows: as_csv(rows, ";"),
    "decimal commas": lambda rows: as_csv(rows, ";", ","),
    "quoted decimal commas": lambda rows: as_csv(rows, ",", ","),
    "tabs and decimal commas": lambda rows: as_csv(rows, "\t", ","),
    "bars": lambda rows: as_csv(rows, "|"),
    "sep line": lambda rows: "sep=;\r\n" + as_csv(rows, ";"),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "titles": lambda rows: as_csv(TITLES + rows),
    "titles and semicolons": lambda rows: as_csv(TITLES + rows, ";", ","),
    "a title in quotes": lambda rows: '"Lane" in winter\n' + as_csv(rows),
    "empty rows": lambda rows: as_csv([x for row in rows for x in (row, [], [" ", ""])]),
    "comments": lambda rows: as_csv([*rows[:2], ["# checked"], *rows[2:]]),
    "joined files": lambda rows: as_csv(rows[:2]) + "\ufeff" + as_csv(rows[:1] + rows[2:]),
    "padding": lambda rows: as_csv([[f" {cell}\xa0" for cell in row] for row in rows]),
    "fixed spaces": lambda rows: as_csv(rows).replace(" ", "\xa0"),
    "a row of units": lambda rows: [
        rows[0],
        ["[kW]" if heading.endswith(("kw", "ash")) else "" for heading in rows[0]],
        *rows[1:],
    ],
    "empty margins": lambda rows: as_csv([["", *row, "", ""] for row in rows]),
    "upper case": lambda rows: with_headings(rows, str.upper),
    "words": lambda rows: with_headings(
        rows, lambda h: h.replace("_kw", " (kW)").replace("_", " ")
    ),
    "reversed columns": lambda rows: [row[::-1] for row in rows],
    "an index": lambda rows: [[n - 1 if n else "", *row] for n, row in enumerate(rows)],
    "notes": lambda rows: [[*row, "two\nlines" if n else "Notes"] for n, row in enumerate(rows)],
    "xlsx": as_xlsx,
    "xlsx with dates and titles": lambda rows: as_xlsx(TITLES + with_real_dates(rows)),
    "xlsx of text": lambda rows: as_xlsx([[str(cell) for cell in row] for row in rows]),
    "xlsx behind a cover": lambda rows: as_xlsx([["Read me"]], data=rows),
    "xlsx of a false size": lambda rows: rewritten(
        as_xlsx(rows), b"<dimension ", b'<dimension ref="A1:B2"/><unused '
    ),
}


def test_the_clean_tables():
    figures = {"load_kw": -2.125, "load_kvar": 0, "load_error_kw": 0, "load_error_kvar": 0}
    assert forecast(LONG)[ONE]["müller"] == figures
    assert forecast(WIDE) == forecast([row[:3] for row in LONG])
    assert forecast(WIDE)[HALF_PAST]["müller"]["load_kvar"] == pytest.approx(0.986, abs=1e-3)
    assert register(REGISTER)[0] == dict(zip(["id", *REGISTER[0][1:]], REGISTER[1], strict=True))
    (declaration,) = capabilities(CAPABILITIES)
    assert (declaration.valid_from, declaration.valid_until) == (ONE, None)
    assert [(c.id, c.max_export_kw, c.coordinated) for c in declaration.customers] == [
        ("birch", 4.6, True),
        ("müller", 2.125, False),
    ]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", TABLES)
def test_each_form_reads_like_the_clean_table(table, form):
    read, rows = TABLES[table]
    assert read(FORMS[form](rows)) == read(rows)


@pytest.mark.parametrize(
    "start",
    [
        *("2030-01-25T12:00:00Z", "2030-01-25T13:00:00.000+01:00", "2030-01-25 22:30+1030"),
        *("2030-01-25 07:00 -05", "2030-01-25 12:00 UTC", "2030-01-25 14:00 GMT+2"),
        *("2030-01-25 13:00 CET", "2030/1/25 13:00", "20300125T120000Z", "2030-01-25 13.00"),
        *("25/01/2030 13:00", "1/25/2030 1:00 PM", "1/25/30 13:00", "25.01.2030 13:00:00"),
        *("25-01-2030 13h00", "25-Jan-30 13:00", "25 January 2030, 1pm", "25JAN2030:13:00:00"),
        *("Jan 25, 2030 1:00\u202fp.m.", "Fri, 25 Jan 2030 12:00:00 GMT", "47508.5416667"),
        *("1895572800", "1895572800000", "2030-01-24 24:00-12:00", "2030-01-25 12:00 AM -12:00"),
    ],
)
def test_spellings_of_a_time(start):
    assert list(forecast([["start", "ash"], [start, 1]])) == [ONE]


def test_other_ways_to_give_the_time():
    clean = forecast([["start", "ash"], ["2030-01-25 13:00", 1]])
    assert forecast("Date,Time,ash\n25/01/2030,13:00,1") == clean
    assert forecast("date,start,end,ash\n25.01.2030,13:00,13:30,1") == clean
    assert forecast(",ash\n2030-01-25 13:00,1") == clean
    assert forecast("Timestamp (UTC),Load.ASH [kW]\n2030-01-25 12:00,1") == clean
    assert forecast("start,ash\n2030-01-25 22:00,1", timezone="+10:00") == clean
    day = datetime.fromisoformat("2030-01-25")
    assert forecast(as_xlsx([["date", "time", "ash"], [day, time(13), 1]])) == clean
    assert list(forecast("start,ash\n2030-07-01,1")) == [datetime(2030, 6, 30, 22, tzinfo=UTC)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(("+1.5", 1.5), ("\u22121,5", -1.5), ("(1.5)", -1.5), ("1.5-", -1.5), ("1,5E-1", 0.15)),
        *(("1.5 kW", 1.5), ("0,125", 0.125), ("1,234.5", 1234.5), ("1.234,5", 1234.5)),
        *(("1 234,5", 1234.5), ("1'234.5", 1234.5), ("1.234", 1.234)),
    ],
)
def test_spellings_of_a_number(text, value):
    loads = forecast([["start", "ash"], ["2030-01-25 13:00", text]], max_kw=2000)
    assert loads[ONE]["ash"]["load_kw"] == value


def test_names_show_the_code_page_and_may_be_numbers():
    text = "start;Łódź\n2030-01-25 13:00;1"
    assert list(forecast(text.encode("cp1250"))[ONE]) == ["łódź"]
    assert list(forecast(as_xlsx([["start", 12.0], ["2030-01-25 13:00", 1]]))[ONE]) == ["12"]


def test_a_merged_cell_holds_for_each_of_its_rows():
    rows = [["customer", "aggregator"], ["ash", "north"], ["birch"]]
    records = register(as_xlsx(rows, lambda book: book.active.merge_cells("B2:B3")))
    assert [record["aggregator"] for record in records] == ["north", "north"]


def test_an_empty_cell_keeps_a_field_and_null_clears_it():
    text = "id,aggregator,export_limit_kw\nash,,NULL\nbirch,'=north,"
    assert register(text) == [
        {"id": "ash", "export_limit_kw": None},
        {"id": "birch", "aggregator": "=north"},
    ]
