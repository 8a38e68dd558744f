"""The emergency backstop: caps on the device itself, and one order for many feeders."""

from datetime import timedelta

import pytest

from tests.service.driver import FEEDER, HALF_HOUR, NOON, on_postgres, on_sqlite, reading
from tests.service.fleet import copy_lane, locked, span

ORDER = span() | {"reason": "minimum demand", "generation_kw": 0}


@pytest.fixture
def fleet(lane, service):
    for name, tags in (("hill", ["North", "weak"]), ("dale", ["south"])):
        lane.patch(copy_lane(service.database, name), {"tags": tags})
    return lane


def overridden(dso):
    return [
        feeder["id"]
        for feeder in dso.get("/v1/feeders")["items"]
        if dso.get(f"/v1/feeders/{feeder['id']}/overrides", from_=NOON)["items"]
    ]


@pytest.mark.parametrize(
    ("scope", "covered"),
    [
        ({}, ["dale", "hill", "lane"]),
        ({"feeders": ["lane", "dale", "lane"]}, ["dale", "lane"]),
        ({"tags": ["north", "WEAK"]}, ["hill"]),
        ({"tags": ["south"], "feeders": ["lane"]}, ["dale", "lane"]),
    ],
)
def test_one_order_covers_feeders_tags_or_all_and_is_lifted_as_one(fleet, scope, covered):
    order = fleet.post("/v1/overrides", ORDER | scope)
    assert (order["feeders"], order["whole_fleet"]) == (covered, not scope)
    assert overridden(fleet) == covered
    assert fleet.envelope()["generation_kw"] == (0 if "lane" in covered else None)
    assert fleet.get("/v1/overrides")["items"] == [order]
    fleet.ask("DELETE", f"/v1/overrides/{order['id']}", 204)
    assert overridden(fleet) == fleet.get("/v1/overrides")["items"] == []
    assert fleet.get("/v1/overrides", include_lifted=True)["items"][0]["feeders"] == covered
    fleet.ask("DELETE", f"/v1/overrides/{order['id']}", 404)


@on_sqlite
def test_an_order_with_a_mistake_changes_nothing(fleet):
    for fields, where in [
        ({"feeders": ["lane", "nowhere"]}, "feeders[1]"),
        ({"tags": ["south", "east"]}, "tags[1]"),
        ({"feeders": []}, "feeders"),
        ({"tags": []}, "tags"),
        ({"generation_kw": None, "disconnect": False}, "export_kw"),
        ({"randomize_start_s": 60}, "randomize_start_s"),
    ]:
        assert fleet.post("/v1/overrides", ORDER | fields, 422)["errors"][0]["where"] == where
    assert overridden(fleet) == []


def test_a_feeder_joins_a_standing_order_and_leaves_only_by_a_lifting(fleet, clock):
    order = fleet.post("/v1/overrides", ORDER | {"tags": ["north"]})
    fleet.post("/v1/feeders", {"id": "new", "tags": ["north"]})
    fleet.patch(FEEDER, {"tags": ["north"]})
    fleet.patch("/v1/feeders/hill", {"tags": []})
    assert overridden(fleet) == ["hill", "lane", "new"]
    (part,) = fleet.get(f"{FEEDER}/overrides")["items"]
    assert part["fleet_override_id"] == order["id"]
    fleet.ask("DELETE", f"{FEEDER}/overrides/{part['id']}", 204)
    fleet.patch(FEEDER, {"tags": ["north", "more"]})
    fleet.ask("DELETE", "/v1/feeders/new", 204)
    assert overridden(fleet) == fleet.get("/v1/overrides")["items"][0]["feeders"] == ["hill"]


@on_postgres
def test_an_order_does_not_wait_for_a_feeder_that_is_locked(fleet, service):
    with locked(service.database):
        order = fleet.post("/v1/overrides", ORDER)
        assert fleet.envelope()["source"] == "override"
        fleet.ask("DELETE", f"/v1/overrides/{order['id']}", 204)


@on_sqlite
def test_a_cap_on_generation_caps_the_design_and_the_fallback(designed):
    designed.register({"id": "ash", "fallback_export_kw": 2, "fallback_import_kw": 1})
    before = designed.envelope()
    designed.override(end=NOON + 2 * HALF_HOUR, generation_kw=0.2, export_kw=5)
    capped, fallback = designed.envelope(), designed.envelope(at=NOON + HALF_HOUR)
    assert (capped["export_kw"], capped["site_export_kw"]) == (0.2, -0.3)
    assert (capped["import_kw"], capped["consumption_kw"]) == (before["import_kw"], None)
    assert (fallback["site_export_kw"], fallback["generation_kw"]) == (0.2, 0.2)


@on_sqlite
def test_a_disconnection_leaves_only_idle(designed):
    designed.override(customers=["ash", "cedar"], disconnect=True)
    ash = designed.envelope()
    assert (ash["polygon"], ash["disconnect"], ash["generation_kw"]) == ([[0, 0]], True, 0)
    wish = [{"id": home, "p_kw": 1, "q_kvar": -0.1} for home in ("cedar", "elm")]
    cedar, elm = designed.dispatch(customers=wish)["customers"]
    assert (cedar["p_kw"], cedar["q_kvar"]) == (0, 0)
    assert elm["p_kw"] > 0


@on_sqlite
def test_readings_are_held_to_an_override_with_exact_times_only_between_them(designed, clock):
    times = (NOON + timedelta(minutes=each) for each in (10, 20))
    designed.override(*times, generation_kw=0, exact_times=True)
    clock.now = NOON + HALF_HOUR
    designed.measure(*(reading("ash", 1, (start, start + 10)) for start in (0, 10, 20)))
    (breach,) = designed.compliance()["breaches"]
    assert (breach["start"][11:16], breach["end"][11:16]) == ("12:10", "12:20")
