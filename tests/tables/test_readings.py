"""What is particular to tables of readings. test_untidy_forms.py has them in every form."""

from datetime import timedelta

import pytest

from tests.tables.samples import HALF_PAST, ONE, READINGS, readings, refusal

HEADER = "customer,start,end,site_kw\n"


def test_the_figures_and_times_are_kept_as_they_are():
    ash, muller = readings(READINGS)
    assert (ash.customer, ash.start, ash.end) == ("ash", ONE, ONE + timedelta(minutes=5))
    assert (ash.site_kw, ash.site_kvar, ash.voltage_v) == (1.25, -0.5, 241.5)
    assert (muller.site_kw, muller.end - muller.start) == (-2.125, timedelta(hours=1))


def test_units_and_empty_optional_cells():
    text = "ID;Timestamp;Site (kW);Site (kvar);Voltage (V)\n;;kW;kvar;V\n"
    one, two = readings(f"{text}ash;2030-01-25 13:00;1,5 kW;;230 V\nash;2030-01-25 13:30;0;1;")
    assert (one.site_kw, one.site_kvar, one.voltage_v, one.end) == (1.5, None, 230, HALF_PAST)
    assert (two.site_kvar, two.voltage_v) == (1, None)


def test_rows_without_an_end_last_for_their_customers_usual_gap():
    rows = [f"ash,2030-01-25 13:{minute:02},1" for minute in (0, 5, 10, 25)]
    found = readings("\n".join(["customer,start,site_kw", *rows, "birch,2030-01-25 13:00,1"]))
    assert [(each.end - each.start).seconds // 60 for each in found] == [5, 5, 5, 5, 30]


def test_a_day_may_be_a_spreadsheets_serial_number():
    (one,) = readings("date,time,customer,site_kw\n47508,13:00,ash,1")
    assert one.start == ONE


@pytest.mark.parametrize("midnight", ["00:00", "24:00", "12:00 AM"])
def test_a_days_last_row_ends_on_the_next(midnight):
    (last,) = readings(f"customer,date,start,end,site_kw\nash,2030-01-25,23:30,{midnight},1")
    assert last.end - last.start == timedelta(minutes=30)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "ash,2030-01-25 13:00,2030-01-25 13:00,1", "row 2, end: must be after the start"),
        (HEADER + "ash,2030-01-25 13:00,2030-01-27 13:00,1", "24 hours at most"),
        (HEADER + "ash,2030-01-25 13:00,2030-01-25 13:30,", "has no readings of power"),
        (HEADER + "ash,2030-01-25 13:00,2030-01-25 13:30,4200", "looks like watts"),
        (HEADER + "oak,2030-01-25 13:00,2030-01-25 13:30,1", "there is no customer 'oak'"),
        ("id,start,site_kw\nash,2030-01-25,1\nash,2030-01-25,2", "row 3: is a duplicate"),
        ("customer,start,site_kw,voltage_v\nash,2030-01-25,1,-230", "voltage_v: -230 must be"),
        ("customer,start,site_kw\nash,2999-12-31 23:45Z,1", "row 2: ends after the year 2999"),
        (
            "customer,start,site_kwh\nash,2030-01-25,1",
            "direction of 'site_kwh'. Say so with ?positive=",
        ),
        ("start,ash,birch\n2030-01-25,1,1", "gives the unit or the direction"),
    ],
)
def test_refusals(text, words):
    assert words in refusal(readings, text)
