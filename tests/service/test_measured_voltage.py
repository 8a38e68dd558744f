"""Voltage readings, through the API: the source's estimate and forecast, and the alerts."""

from datetime import timedelta

import numpy as np
import pytest

from app.intervals import rfc3339
from app.jobs.watching import judge_readings
from tests.estimation.month import metered, simulate
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, interval, on_sqlite
from tests.service.learning import TEN, case_at, forecast_at
from tests.support.streets import street_script

HOMES = [f"h{n}" for n in range(1, 10)]
SCRIPT = street_script(len(HOMES), seed=2, span_m=60)
UNTIL = MORNING.replace(minute=0)
TRANSFORMER = f"{FEEDER}/transformer-readings"


def span(start, length=HALF_HOUR):
    return {"start": rfc3339(start), "end": rfc3339(start + length)}


def starts_of(month):
    return [UNTIL - n * HALF_HOUR for n in range(len(month.source_pu), 0, -1)]


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """In truth, h4 is on the phase after the model's."""
    master = tmp_path_factory.mktemp("street") / "master.dss"
    master.write_text(SCRIPT)
    phase = int(SCRIPT.split("bus1=house4.")[1][0]) % 3 + 1
    edits = [f"edit load.h4 bus1=house4.{phase}"]
    return simulate(master, HOMES, seed=3, days=7, edits=edits, bus="lv"), phase


@pytest.fixture
def street(operator, work, set_up_once):
    def set_up():
        policy = {"v_min_pu": 0.9, "v_max_pu": 1.1}
        operator.post(
            "/v1/feeders", {"id": "lane", "policy": policy, "schedule": {"horizon_hours": 1}}
        )
        operator.upload(SCRIPT)
        work()

    set_up_once("street", set_up)
    return operator


def send_meters(street, month):
    street.measure(
        *(
            {"customer": home, "site_kw": kw, "voltage_v": volts, **span(start)}
            for start, *row in zip(
                starts_of(month), month.site_kw.round(3), metered(month.true_v, 0), strict=True
            )
            for home, kw, volts in zip(HOMES, *row, strict=True)
        )
    )


def share_outside(street, month):
    found = street.all_pages(
        f"{FEEDER}/source-estimates", from_=starts_of(month)[0], to=UNTIL, limit=100
    )
    assert [each["start"] for each in found] == [*map(rfc3339, starts_of(month))]
    return np.mean(
        [
            abs(each["source_pu"] - pu) > each["source_error_pu"]
            for each, pu in zip(found, month.source_pu, strict=True)
        ]
    )


@on_sqlite
def test_meters_give_the_source_and_name_the_wrong_phase_until_it_is_mended(street, week, settle):
    month, phase = week
    send_meters(street, month)
    settle()
    assert share_outside(street, month) <= 0.01
    assert street.alerts()["voltage_mismatch"].endswith(f"model: h4 seems to be on phase {phase}")
    [mismatch] = street.get(f"{FEEDER}/voltage-mismatches")["items"]
    assert (mismatch["customer"], mismatch["cause"]) == ("h4", "wrong_phase")
    assert street.get(f"{FEEDER}/forecasts")["items"] == []  # as forecasting is not automatic

    street.upload(SCRIPT + f"edit load.h4 bus1=house4.{phase}\n")
    settle()
    settle(minutes=6)
    assert "voltage_mismatch" not in street.alerts()


def test_the_transformer_gives_the_source_that_designs_use_unless_one_is_posted(
    street, week, settle
):
    month, _ = week
    street.patch(FEEDER, {"forecasting": {"automatic": True}})
    street.forecast(interval(TEN, homes=HOMES))
    readings = [
        {"voltage_v": volts, **span(start)}
        for start, volts in zip(starts_of(month), month.bus_v.mean(axis=1).round(1), strict=True)
    ]
    assert street.post(TRANSFORMER, {"readings": readings})["buses"] == ["lv"]
    assert len(street.all_pages(TRANSFORMER, limit=20)) == 48
    settle()
    assert share_outside(street, month) <= 0.01
    learnt = forecast_at(street)
    assert learnt["source_origin"] == "readings"
    assert abs(learnt["source_pu"] - month.source_pu[-1]) < learnt["source_error_pu"] < 0.03
    assert case_at(street)["network"]["source_pu"] == learnt["source_pu"]

    # A wider learnt band has the interval designed again, and withdraws nothing.
    street.post(
        TRANSFORMER, {"readings": [readings[-1] | {"voltage_v": readings[-1]["voltage_v"] + 9}]}
    )
    settle(minutes=6)
    assert case_at(street)["network"]["source_pu"] > learnt["source_pu"] + 0.01
    assert "outdated_design" not in street.alerts()

    street.forecast({"start": rfc3339(TEN), "source_pu": 1.001})
    settle()
    network = case_at(street)["network"]
    assert (network["source_pu"], network.get("source_error_pu", 0)) == (1.001, 0)
    street.forecast({"start": rfc3339(TEN), "source_pu": None})
    street.change_settings(source_error_pu=0.07)
    again = forecast_at(street)
    assert (again["source_origin"], again["source_error_pu"]) == ("readings", 0.07)
    settle(days=4)
    assert "stale_voltage" in street.alerts()


@on_sqlite
def test_after_a_model_with_another_tap_the_band_holds_both_readings_of_it(street, week, settle):
    street.patch(FEEDER, {"forecasting": {"automatic": True}})
    send_meters(street, week[0])
    settle()
    before = forecast_at(street, NOON)
    street.upload(SCRIPT + "edit transformer.tx wdg=2 tap=1.025\n")
    settle()
    after = forecast_at(street, NOON)
    for source_pu in (before["source_pu"], before["source_pu"] / 1.025):
        room_pu = after["source_error_pu"] - abs(after["source_pu"] - source_pu)
        assert room_pu > 0.9 * before["source_error_pu"]


@on_sqlite
def test_the_source_can_be_posted_alone(lane, work):
    assert lane.forecast({"start": rfc3339(NOON), "source_pu": 1.03})["incomplete"] == []
    assert lane.get(f"/v1/runs/{lane.run()['id']}/case")["network"]["source_pu"] == 1.03
    assert "needs customers" in lane.forecast({"start": rfc3339(NOON)}, status=422)["detail"]


def test_a_reading_beyond_the_limits_is_an_alert_for_two_days(imported, service, clock):
    def alert_after(**time):
        clock.now += timedelta(**time)
        judge_readings(service)
        return imported.alerts().get("voltage_beyond_limits")

    def read(home, volts, minutes_ago):
        minute = timedelta(minutes=1)
        taken = span(MORNING - minutes_ago * minute, minute)
        imported.measure({"customer": home, "site_kw": 0, "voltage_v": volts, **taken})

    read("ash", 242, 5)
    read("birch", 0, 5)
    assert alert_after(seconds=1) is None
    read("ash", 268, 4)
    read("cedar", 210, 900)
    imported.post(TRANSFORMER, {"readings": [{"voltage_v": 425, **span(MORNING - HALF_HOUR)}]})
    message = alert_after(minutes=1)
    assert message.startswith("ash read 268.0 V at 2131-03-04T09:06:00Z, beyond the limit of 242.5")
    assert message.endswith("cedar, bus pole0")
    assert alert_after(hours=47).endswith("hours: bus pole0")
    assert alert_after(hours=2) is None


@on_sqlite
def test_transformer_readings_that_cannot_be_placed_are_refused(imported):
    one = {"voltage_v": 240, **span(NOON)}
    for readings, words in (
        ([one | {"bus": "nowhere"}], "no bus 'nowhere'"),
        ([one, one | {"bus": "POLE0"}], "the same start"),
        ([one | span(NOON, timedelta(hours=2))], "an hour at most"),
    ):
        assert words in imported.post(TRANSFORMER, {"readings": readings}, 422)["detail"]
    assert imported.get(TRANSFORMER, from_=NOON)["items"] == []
