import random
from datetime import timedelta

import pytest

from tests.tables.samples import HALF_PAST, ONE, forecast, refusal, whole_forecast


def at(minutes):
    return (ONE + timedelta(minutes=minutes)).isoformat()


def test_finer_rows_are_averaged_and_their_spread_is_the_error():
    rows = [["start", "ash"], [at(0), 1], [at(10), 1], [at(20), 4]]
    ash = forecast(rows)[ONE]["ash"]
    assert (ash["load_kw"], ash["load_error_kw"]) == (2, 2)
    assert ash["load_kvar"] == pytest.approx(0.6574, abs=1e-4) == ash["load_error_kvar"]
    assert [warning.code for warning in whole_forecast(rows).warnings] == ["averaged"]


@pytest.mark.parametrize("step", [1, 5, 15])
def test_the_error_is_the_least_that_holds_every_row_with_its_own(step):
    draw = random.Random(step)
    rows = [
        [at(minute), home, draw.uniform(-5, 5), draw.uniform(-1, 1), draw.random(), draw.random()]
        for minute in range(0, 30, step)
        for home in ("ash", "birch")
    ]
    draw.shuffle(rows)
    head = ["start", "customer", "load_kw", "load_kvar", "load_error_kw", "load_error_kvar"]
    loads = forecast([head, *rows])[ONE]
    assert loads.keys() == {"ash", "birch"}
    for home, load in loads.items():
        for unit, column in (("kw", 2), ("kvar", 3)):
            own = [(row[column], row[column + 2]) for row in rows if row[1] == home]
            mean = load[f"load_{unit}"]
            assert mean == pytest.approx(sum(value for value, _ in own) / len(own))
            above, below = max(v + e for v, e in own) - mean, mean - min(v - e for v, e in own)
            assert load[f"load_error_{unit}"] == pytest.approx(max(above, below))


def test_customers_may_differ_in_their_steps():
    rows = [[at(0), "ash", 1], [at(15), "ash", 2], [at(0), "birch", 3]]
    read = whole_forecast([["start", "customer", "load_kw"], *rows])
    assert "1 load had one row" in read.warnings[0].message
    loads = read.intervals[0].loads
    assert (loads["ash"]["load_kw"], loads["birch"]["load_kw"]) == (1.5, 3)


def test_part_of_an_interval_is_not_averaged():
    rows = [["start", "ash"], *([at(minute), 1] for minute in (0, 5, 10, 20, 25, 30))]
    first, second = refusal(forecast, rows).splitlines()
    assert "row 2: the table has no value from 2030-01-25T12:15:00Z to 2030-01-25T12:20" in first
    assert "row 7: the table has no value from 2030-01-25T12:35:00Z" in second
    straddling = [["start", "ash"], *([at(minute), 1] for minute in (0, 20, 40))]
    assert "doesn't fit the feeder's 30-minute intervals" in refusal(forecast, straddling)


def test_an_end_column_gives_each_row_its_length():
    rows = [["start", "end", "ash"], [at(0), at(10), 4], [at(10), at(30), 1], [at(30), at(90), 7]]
    loads = [each["ash"]["load_kw"] for each in forecast(rows).values()]
    assert loads == [2, 7, 7]
    assert "row 5: is a duplicate" in refusal(forecast, [*rows, [at(60), at(90), 1]])


def test_coarser_rows_leave_gaps_and_say_so():
    read = whole_forecast([["start", "ash"], [at(0), 1], [at(60), 2]])
    assert len(read.intervals) == 2
    assert "skips 1 interval" in read.warnings[0].message


def test_the_source_voltage_is_set_only_where_it_is_given():
    rows = [["start", "ash", "source_pu"], [at(0), 1, 1.02], [at(30), 1, ""]]
    given = [(i.start, i.source) for i in whole_forecast(rows).intervals]
    assert given == [(ONE, {"source_pu": 1.02}), (HALF_PAST, {})]


def test_a_band_on_the_source_holds_the_spread_of_finer_rows():
    header = ["start", "ash", "Source (pu)", "Source error (pu)"]
    rows = [header, [at(0), 1, 1.0, 0.01], [at(15), 1, 1.04, 0.005]]
    read = whole_forecast(rows)
    assert read.intervals[0].source == pytest.approx({"source_pu": 1.02, "source_error_pu": 0.03})
    assert "no error covers" not in read.warnings[0].message
    assert "no error covers" in whole_forecast([row[:3] for row in rows]).warnings[0].message
    assert "between 0 and 0.2" in refusal(forecast, [header, [at(0), 1, 1.0, 2]])
    assert "with the spread" in refusal(forecast, [*rows[:2], [at(15), 1, 1.04, 0.19]])
