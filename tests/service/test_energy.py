"""The energy offered and used, against the envelopes that were served."""

import pytest

from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, reading


def energy(caller, status=200, intervals=2, **query):
    return caller.get(
        f"{FEEDER}/energy", status, from_=NOON, to=NOON + intervals * HALF_HOUR, **query
    )


def test_it_follows_designs_fallbacks_overrides_and_readings(lane, work):
    lane.register({"id": "ash", "fallback_export_kw": 0.4})
    lane.declare(battery("birch", max_import_kw=0))
    lane.run()
    work()
    lane.override(customers=["birch"], export_kw=0.7)
    ash, birch = lane.envelope("ash"), lane.envelope("birch")
    lane.measure(
        reading("ash", ash["site_export_kw"], (0, 15)),
        reading("ash", 0.98 * ash["site_export_kw"], (15, 30)),
        reading("ash", 0.2, (30, 60)),
        reading("birch", -3.0),
        reading("cedar", -2.0),
    )
    found = energy(lane)
    by_id = {each["id"]: each for each in found["customers"]}
    assert by_id["ash"]["exports"] == pytest.approx(
        {
            "offered_kwh": (ash["site_export_kw"] + 0.4) / 2,
            "used_kwh": (0.99 * ash["site_export_kw"] + 0.2) / 2,
            "metered_h": 1,
            "at_limit_h": 0.5,
        },
        abs=0.001,
    )
    assert birch["site_export_kw"] == pytest.approx(0.2, abs=0.002)
    assert by_id["birch"]["exports"]["offered_kwh"] == pytest.approx(0.1, abs=0.001)
    assert not any(by_id["birch"]["imports"].values())
    assert (found["imports"]["used_kwh"], found["exports"]["metered_h"]) == (1, 2)
    assert energy(lane, customer="ash")["exports"] == by_id["ash"]["exports"]


def test_an_aggregator_gets_only_its_own_and_a_long_span_is_refused(designed, north):
    assert [each["id"] for each in energy(north)["customers"]] == ["cedar", "elm"]
    energy(north, 404, customer="ash")
    assert "75,000 intervals" in energy(designed, 422, intervals=80_000)["detail"]
