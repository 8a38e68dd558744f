"""What can't be read for certain is refused with its cause, and with a way to settle it."""

from datetime import UTC, datetime

import pytest

from tests.tables.samples import (
    LONG,
    ONE,
    REGISTER,
    WIDE,
    as_csv,
    as_xlsx,
    capabilities,
    forecast,
    refusal,
    register,
    rewritten,
)

HEAD = "start,customer,load_kw\n"
T = "2030-01-25 13:00"
CAN = "customer,max_export_kw,max_import_kw"
LFDI = "ab" * 20


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


def test_day_or_month_first():
    text = "start,ash\n03/04/2030 12:00,1\n"
    assert "row 2, start: '03/04/2030 12:00' is ambiguous" in refusal(forecast, text)
    assert "?date_order=dmy" in refusal(forecast, text)
    assert list(forecast(text, date_order="dmy")) == [utc(2030, 4, 3, 10)]
    assert list(forecast(text, date_order="mdy")) == [utc(2030, 3, 4, 11)]
    assert utc(2030, 3, 4, 11) in forecast(text + "03/13/2030 12:00,1")
    both = text + "03/13/2030 12:00,1\n13/03/2030 12:00,1"
    assert "both orders" in refusal(forecast, both)
    assert "year could be first" in refusal(forecast, "start,ash\n30-01-25 13:00,1")
    assert list(forecast("start,ash\n30-01-25 13:00,1", date_order="ymd")) == [ONE]


def test_the_hours_when_the_clocks_change():
    text = "start,ash\n2030-10-27 02:30,1\n2030-10-27 02:30,2\n"
    assert "repeated in Europe/Brussels" in refusal(forecast, text)
    assert "2030-10-27T02:30:00+02:00 or 2030-10-27T02:30:00+01:00" in refusal(forecast, text)
    for summer, winter in ((" CEST", " CET"), ("+02:00", "+01:00")):
        settled = forecast(text.replace(",1", f"{summer},1").replace(",2", f"{winter},2"))
        assert list(settled) == [utc(2030, 10, 27, 0, 30), utc(2030, 10, 27, 1, 30)]
    spring = "start,ash\n2030-03-31 02:30,1"
    assert "does not exist in Europe/Brussels" in refusal(forecast, spring)
    assert list(forecast(spring, timezone="+01:00")) == [utc(2030, 3, 31, 1, 30)]


@pytest.mark.parametrize(
    ("text", "small", "large"),
    [
        (f'start,ash\n{T},"1,234"', "comma", "point"),
        (f'start,ash,birch\n{T},"1,234",0.5', None, "point"),
        (f"start;ash\n{T};1,234", "comma", "point"),
        (f"start;ash\n{T};1.234", "point", "comma"),
        (f"start\tash\tbirch\n{T}\t1.234\t0,5", None, "comma"),
    ],
)
def test_a_mark_that_could_be_either(text, small, large):
    assert "row 2, ash" in refusal(forecast, text)
    assert "could be 1.234 or 1234" in refusal(forecast, text)
    assert forecast(text, decimal=large, max_kw=2000)[ONE]["ash"]["load_kw"] == 1234
    if small:
        assert forecast(text, decimal=small)[ONE]["ash"]["load_kw"] == 1.234
    else:
        assert "another decimal mark" in refusal(
            forecast, text, decimal={"point": "comma", "comma": "point"}[large]
        )


def test_sheets_columns_and_code_pages_can_be_settled():
    book = as_xlsx(WIDE, tuesday=LONG)
    assert "Sheet, tuesday all fit. Name one in ?sheet=" in refusal(forecast, book)
    assert forecast(book, sheet="Tuesday") == forecast(LONG)
    assert "no sheet 'x'" in refusal(forecast, book, sheet="x")
    extra = [[*row, "tariff"] for row in REGISTER]
    assert "?ignore=" in refusal(register, extra)
    assert register(extra, ignore=["Tariff"]) == register(REGISTER)
    polish = "customer,aggregator\nash,Prąd".encode("cp1250")
    assert "?encoding=" in refusal(register, polish)
    assert register(polish, encoding="cp1250")[0]["aggregator"] == "Prąd"
    titled = "All times UTC\nstart,ash\n2030-01-25 12:00,1"
    assert "?timezone=UTC" in refusal(forecast, titled)
    assert list(forecast(titled, timezone="UTC")) == [ONE]


def test_all_faults_come_in_one_answer_by_row():
    rows = f"{T},ash,1\n{T},brich,1\n{T},ASH,2\n\n{T},müller,NaN\n{T},12,1500\nnoon,birch,1\n"
    expected = [
        "row 4, customer: there is no customer 'brich': did you mean 'birch'?",
        "row 5: is a duplicate: customer 'ash' has a value for 2030-01-25T12:00:00Z in row 3",
        "row 7, load_kw: 'NaN' is not a number",
        "row 8, load_kw: 1500 looks like watts",
        "row 9, start: 'noon' is not a date",
    ]
    faults = refusal(forecast, "Title\n" + HEAD + rows).splitlines()
    assert [fault[: len(start)] for fault, start in zip(faults, expected, strict=True)] == expected


def test_a_mistake_on_every_row_does_not_hide_another():
    rows = [[1895572800 + 1800 * n, "ash", 1000 + n] for n in range(500)]
    watts, unknown = refusal(forecast, [LONG[0][:3], *rows, [T, "oak", 1]]).splitlines()
    assert "499 more like it, in rows 3, 4, 5" in watts
    assert unknown == "row 502, customer: there is no customer 'oak'"


FORMULA = as_xlsx([[*LONG[0]], [T, "ash", 1, "=C2/3"]])
REFUSED = {
    forecast: [
        (b"", "file: is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor an xlsx"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old xls"),
        (as_csv(LONG).encode("utf-16")[:-1], "cut or damaged"),
        (as_csv(LONG[1:]), "has no header"),
        (HEAD, "no row under it"),
        (as_csv([LONG[1], LONG[0], LONG[2]]), "row 1: looks like data"),
        (f"start,customer,load_kww\n{T},ash,1", "did you mean load_kw?"),
        (f"start,customer,Load (kWh)\n{T},ash,1", "is in kWh: convert"),
        (f"start,customer,load_w\n{T},ash,1", "is in W: convert"),
        (f"Half-hourly kWh\nstart,ash\n{T},1", "title speaks of 'kWh'"),
        (f"start,ash,Unit\n{T},1,W", "column 'Unit' says W: convert"),
        ("customer,load_kw\nash,1", "needs the column start"),
        (f"start,customer,load_kw,Load kW\n{T},ash,1,2", "both give load_kw"),
        (f"start,ash,birch\n,kW,W\n{T},1,2", "row 2, birch: 'W' is not a number"),
        (f"start,ash,ASH\n{T},1,2", "both give ash"),
        (f"start,ash,oak\n{T},1,2", "row 1: there is no customer 'oak'"),
        (f"start,ash,\n{T},1,5", "column 3 has values, but no heading"),
        (f"start,ash,load_error_kw\n{T},1,2", "needs the long layout"),
        (f"start,ash,birch\n{T},1,", "row 2, birch: is empty"),
        (f"{HEAD}{T},ash,1,5", "row 2: has more cells"),
        (f"{HEAD[:-1]},load_kvar,load_error_kw\n{T},ash,1,5", "row 2: has 4 cells"),
        (f'{HEAD}{T},"ash,1\n{T},birch,1', "row 2: has a quotation mark"),
        (f'{HEAD[:-1]},note\n{T},ash,1,"5\n{T},birch,1,6"', "row 2: has a quotation mark"),
        *((f"{HEAD}{T},ash,{x}", "is not a number") for x in ("inf", "1e999", "1_0", "1 W", "-")),
        (f"{HEAD[:-1]},load_error_kw\n{T},ash,1,-1", "load_error_kw: -1 must be at least 0"),
        (f"start,ash,source_pu\n{T},1,240", "between 0.5 and 1.5"),
        (f"{HEAD[:-1]},source_pu\n{T},ash,1,1\n{T},birch,1,1.02", "differs from row 2"),
        (f"{HEAD}2030-02-30 13:00,ash,1", "is not a date"),
        (f"{HEAD}2030-01-25 13:00 CEST,ash,1", "not in force"),
        (f"{HEAD}2030-01-25 13:07,ash,1", "30-minute intervals"),
        (f"{HEAD}1901-01-25 13:00,ash,1", "not in the years"),
        (as_xlsx([WIDE[0], [T, True, "#DIV/0!"]]), "'True' is not a number"),
        (FORMULA, "row 2, load_kvar: is a formula that has not been calculated"),
        (rewritten(FORMULA, b"<v/>", b"<v>0</v>"), "has not been calculated"),
        (
            as_xlsx([WIDE[0], [datetime.fromisoformat("2030-12-01"), 1, 1], ["13/01/2030", 1, 1]]),
            "may have swapped its day and month",
        ),
    ],
    register: [
        ("customer,export_limit_kw\nash,5000", "row 2, export_limit_kw: 5000 looks like watts"),
        ("customer,export_limit_kw\nash,-1", "row 2, export_limit_kw: should be greater"),
        ("customer,export_limt_kw\nash,1", "did you mean export_limit_kw?"),
        ("customer,aggregator\nash,a\nAsh,b", "row 3: is a duplicate: customer 'ash' is in row 2"),
        (f"customer,lfdi\nash,{LFDI}\nbirch,{LFDI.upper()}", "row 3: is a duplicate: LFDI"),
        ("customer,nmi\nash,4.10235E+12", "format the column as text"),
        ("customer,aggregator\nash,#N/A", "is not a value"),
        ("customer,aggregator\nash,a/b", "row 2, aggregator: is used in URLs"),
    ],
    capabilities: [
        ("customer,max_export_kw\nash,1", "needs the column max_import_kw"),
        (f"{CAN}\nash,1,", "row 2, max_import_kw: is empty"),
        (f"{CAN},coordinated\nash,1,1,yes", "row 2, coordinated: customer 'ash' has no aggregator"),
        (f"{CAN},coordinated\nbirch,1,1,maybe", "neither true nor false"),
        (f"{CAN},valid_from\nash,1,1,\nash,2,2,{T}", "row 3: is a duplicate"),
        (f"{CAN},valid_from,valid_until\nash,1,1,{T},{T}", "must be after valid_from"),
    ],
}


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [pytest.param(read, *case, id=case[1]) for read, cases in REFUSED.items() for case in cases],
)
def test_refusals_name_their_cause(read, content, cause):
    assert cause in refusal(read, content)


def test_a_formula_gives_its_saved_value():
    calculated = rewritten(FORMULA, b"<v/>", b"<v>0.25</v>")
    assert forecast(calculated)[ONE]["ash"]["load_kvar"] == 0.25
