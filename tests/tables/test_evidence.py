"""Forecasts, the register and capabilities heed what a table says, as meter files do."""

from datetime import timedelta

import pytest

from tests.tables.samples import HALF_PAST, ONE, capabilities, forecast, refusal, register

T = "2030-01-25 13:00"


def loads(text, **options):
    return {start: own["ash"]["load_kw"] for start, own in forecast(text, **options).items()}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date (UTC),Time,ash\n2030-01-25,12:00,1\n2030-01-25,12:30,2", {}),
        ("Time (UTC+10),ash\n2030-01-25 22:00,1\n2030-01-25 22:30,2", {}),
        ("date,time,ash\n2030-01-25,13:00-13:30,1\n2030-01-25,13:30-14:00,2", {}),
        ("date,start,end,ash\n2030-01-25,13:00,13:29,1\n2030-01-25,13:30,13:59,2", {}),
        ("End time,ash\n2030-01-25 13:30,1\n2030-01-25 14:00,2", {}),
        ("Half-hour ending\ntime,ash\n2030-01-25 13:30,1\n2030-01-25 14:00,2", {}),
        ("start,ash\n2030-01-25 13:30,1\n2030-01-25 14:00,2", {"stamp": "end"}),
        (f"Printed 09:00 AEST\nMeter Number,12\ntime,ash\n{T},1\n2030-01-25 13:30,2", {}),
    ],
)
def test_each_is_the_same_two_half_hours(text, options):
    assert loads(text, **options) == {ONE: 1, HALF_PAST: 2}


@pytest.mark.parametrize("midnight", ["00:00", "24:00"])
@pytest.mark.parametrize("way", [1, -1])
def test_times_that_reach_midnight_end_their_periods(midnight, way):
    rows = [f"25/01/2030,{at},{n}" for n, at in enumerate(("23:00", "23:30", midnight))][::way]
    text = "\n".join(["date,time,ash", *rows])
    assert loads(text) == {ONE + timedelta(hours=9.5 + n / 2): n for n in range(3)}
    assert "?stamp=end" in refusal(forecast, text.replace("time", "start"))


def test_the_repeated_hour_goes_by_the_order_of_the_rows():
    clocks = ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")
    found = loads("time,ash" + "".join(f"\n2030-10-27 {at},{n}" for n, at in enumerate(clocks)))
    assert list(found.values()) == list(range(6))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (f"time,customer,Load (kWh/hh)\n{T},ash,1", {}, "is in kWh: convert"),
        (f"time,customer,site_kw\n{T},ash,1", {}, "reverse its signs"),
        (f"consumption_kWh\ntime,ash\n{T},1", {}, "speaks of 'kWh'"),
        (f"Energy in kW·h\ntime,customer,load_kw\n{T},ash,1", {}, "speaks of 'kWh'"),
        (f"time,ash\n# values in kWh\n{T},1", {}, "speaks of 'kWh'"),
        (f"Export positive\ntime,customer,load_kw\n{T},ash,1", {}, "speaks of export"),
        (f"time,id,load_kw,Unit\n{T},ash,1,kWh", {"ignore": ["Unit"]}, "says kWh: convert"),
        (f"time,id,load_kw,Way\n{T},ash,1,Export", {"ignore": ["Way"]}, "says export"),
        (f"All times are AEST (NEM time)\ntime,ash\n{T},1", {}, "?timezone=+10:00"),
    ],
)
def test_no_advice_leads_to_a_misread(text, options, words):
    message = refusal(forecast, text, **options)
    assert words in message
    assert "did you mean" not in message


def test_a_number_that_is_kept_from_a_spreadsheet():
    for cell in ('="0041"', '"=""0041"""'):
        assert register(f"customer;EAN\nash;{cell}")[0]["connection_point_id"] == "0041"


def test_far_dates_are_no_bounds():
    header = "customer;max_export_kw;max_import_kw;valid_from;valid_until\n"
    for dates in ("01.01.1900;31.12.9999", "0001-01-01;9999-12-31T23:59:59Z", ";2958465"):
        (declaration,) = capabilities(f"{header}ash;5;5;{dates}")
        assert (declaration.valid_from, declaration.valid_until) == (None, None)
