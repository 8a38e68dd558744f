"""Designs that rest on one sky, and the plain limits that are kept beside them."""

import csv
import re
from datetime import timedelta

import numpy as np
import pytest

from app.intervals import rfc3339
from app.jobs.watching import stand_in_for_workers, watch_solar_devices
from app.operations.cohorts.plain_limits import _common
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, model, on_sqlite, reading
from tests.service.judge import Grid, served
from tests.service.learning import case_at
from tests.service.sky import MODEL, ROOFS, SIZE_KWP, SKY, on_sky, set_up, solar, worst

MINUTE = timedelta(minutes=1)
OFF_PHASE = ["birch", "fir"]


@pytest.fixture
def roofs(operator, work, set_up_once):
    set_up_once("roofs", lambda: set_up(operator, work))
    return operator


@pytest.fixture
def sunny(roofs, work):
    roofs.run(intervals=3)
    work()
    return roofs


def limits(operator, start=NOON):
    return {name: row["export_kw"] for name, row in served(operator, start).items()}


def counted_on(operator, at=NOON):
    return {row["id"] for row in case_at(operator, at)["customers"] if "solar_kwp" in row}


def test_an_override_on_a_few_homes_breaks_nothing_and_would_without_the_change_over(sunny, clock):
    clock.now = NOON + 10 * MINUTE
    before = limits(sunny)
    assert not worst(before, SKY["solar_spread"]).breaks()
    sunny.override(clock.now, clock.now + 5 * MINUTE, customers=OFF_PHASE, export_kw=0)
    after = limits(sunny)
    assert [after[home] for home in OFF_PHASE] == [0, 0]
    assert not worst(after, spread=1).breaks()
    assert worst(before | dict.fromkeys(OFF_PHASE, 0), SKY["solar_spread"]).v_max_pu > 1.055
    assert all(0.5 <= after[home] <= before[home] for home in ROOFS if home not in OFF_PHASE)
    assert on_sky(sunny) == [False, True, True]


def test_every_answer_says_whether_it_rests_on_the_sky_and_they_agree(sunny, clock):
    def answers():
        [offer] = sunny.get(f"{FEEDER}/offers", from_=NOON, to=NOON + HALF_HOUR)["items"]
        [health] = sunny.get("/v1/status")["feeders"]
        own = sunny.get(f"{FEEDER}/customers/ash/envelopes", from_=NOON)["items"][0]
        assert own == sunny.envelope() == served(sunny)["ash"]
        total_kw = pytest.approx(sum(limits(sunny).values()))
        assert offer["export_kw"] == total_kw == health["export_kw"]
        return {each["one_sky"] for each in (offer, health, own)}, offer

    clock.now = NOON
    said, offer = answers()
    assert said == {True}
    result = f"/v1/runs/{offer['run_id']}/result"
    assert "one_sky" in {each["code"] for each in sunny.get(result)["warnings"]}
    order = {"start": rfc3339(NOON), "end": rfc3339(NOON + MINUTE), "reason": "works"}
    sunny.post("/v1/overrides", order | {"import_kw": 1})
    said, lowered = answers()
    assert said == {False}
    assert lowered["export_kw"] < 0.9 * offer["export_kw"]
    assert lowered["summary"] == sunny.get(result, plain=True)["summary"] != offer["summary"]


def test_lifting_an_override_changes_back_only_what_is_not_yet_final(sunny, clock):
    clock.now, before = NOON, limits(sunny)
    override = sunny.override(NOON, NOON + 2 * HALF_HOUR, customers=["ash"], export_kw=0)
    assert on_sky(sunny) == [False, False, True]
    clock.now += MINUTE
    sunny.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
    assert on_sky(sunny) == [False, True, True]
    assert limits(sunny)["ash"] > 0
    assert not worst(limits(sunny), spread=1).breaks()
    assert limits(sunny, NOON + HALF_HOUR) == pytest.approx(before, abs=0.05)


def test_readings_are_judged_by_the_plain_limits_once_the_grace_is_over(sunny, clock):
    clock.now, before = NOON + 5 * MINUTE, served(sunny)
    sunny.override(customers=["birch"], export_kw=0)
    after = served(sunny)
    home = max(set(ROOFS) - {"birch"}, key=lambda h: before[h]["export_kw"] - after[h]["export_kw"])
    clock.now = NOON + HALF_HOUR
    spans = (0, 5), (5, 10), (10, 15)
    sunny.measure(*(reading(home, before[home]["site_export_kw"], each) for each in spans))
    [breach] = sunny.compliance()["breaches"]
    assert breach["start"] == rfc3339(NOON + 10 * MINUTE)
    assert breach["limit_kw"] == pytest.approx(after[home]["site_export_kw"], abs=0.002)


@on_sqlite
def test_only_a_declared_roof_with_nothing_else_is_counted_on(roofs, work):
    roofs.register({"id": "birch", "aggregator": "north"}, {"id": "gum", "solar_kwp": None})
    roofs.declare(battery("ash"), solar("birch", coordinated=True), solar("cedar", max_export_kw=0))
    roofs.run()
    work()
    assert counted_on(roofs) == {"elm", "fir"}
    roofs.patch(FEEDER, {"policy": {"solar_spread": 1}})
    roofs.run()
    work()
    assert (counted_on(roofs), on_sky(roofs, 1)) == (set(), [False])


@on_sqlite
def test_the_register_takes_sizes_from_a_table_and_exports_say_one_sky(sunny):
    table = {"content": "Customer;Solar kWp\nash;6,6\nbirch;null\n"}
    sunny.ask("PATCH", f"{FEEDER}/customers", 200, **table, headers={"Content-Type": "text/csv"})
    register = sunny.get(f"{FEEDER}/customers")["items"]
    assert [each["solar_kwp"] for each in register[:3]] == [6.6, None, SIZE_KWP]
    span = {"from": rfc3339(NOON), "to": rfc3339(NOON + HALF_HOUR)}
    text = sunny.send(
        "GET", f"{FEEDER}/envelopes", params=span, headers={"Accept": "text/csv"}
    ).text
    assert {row["one_sky"].lower() for row in csv.DictReader(text.splitlines())} == {"false"}


@on_sqlite
@pytest.mark.parametrize(
    ("change", "stays"),
    [
        (lambda o: o.register({"id": "ash", "solar_kwp": 5}), False),
        (lambda o: o.register({"id": "ash", "export_limit_kw": 1}), False),
        (lambda o: o.declare(battery("ash")), False),
        (lambda o: o.patch(FEEDER, {"policy": {"solar_dropouts": 1}}), False),
        (lambda o: o.patch(FEEDER, {"policy": {"solar_spread": 0.1, "sharing": "by_use"}}), True),
        (lambda o: o.declare(solar("ash")), True),
    ],
)
def test_a_change_of_what_the_sky_rests_on_leaves_it_at_once(sunny, clock, change, stays):
    clock.now = NOON
    change(sunny)
    assert on_sky(sunny) == [stays] * 3
    assert sunny.envelope()["source"] == "design"
    assert worst(limits(sunny), spread=1).breaks() == stays


def test_a_design_that_was_running_meanwhile_is_published_without_the_sky(roofs, worker):
    worker.drain()
    roofs.run()
    taken = worker.take()
    roofs.register({"id": "ash", "solar_kwp": 5})
    worker.finish(taken)
    assert (roofs.envelope()["source"], on_sky(roofs, 1)) == ("design", [False])


@on_sqlite
def test_after_a_new_network_only_checked_plain_limits_are_served(sunny, clock, work, settle):
    clock.now = NOON
    stronger = model(ROOFS, ohms_per_km=0.45)
    sunny.upload(stronger)
    work()
    assert (sunny.envelope()["source"], on_sky(sunny)) == ("design", [False] * 3)
    assert not Grid(stronger).worst(served(sunny))[0].breaks()
    settle(seconds=1)
    assert on_sky(sunny) == [False, True, True]
    sunny.change_settings(source_pu=1.02)
    work()
    sunny.override(customers=["birch"], export_kw=0)
    assert sunny.envelope()["run_id"] is None


@on_sqlite
def test_a_design_that_comes_after_its_gate_does_not_rest_on_the_sky(roofs, clock, worker):
    roofs.run()
    clock.now = NOON - MINUTE
    worker.drain()
    roofs.run(NOON + HALF_HOUR, intervals=2)
    worker.drain()
    assert on_sky(roofs) == [False, True, True]


def test_a_cohort_and_its_allocation_change_over_too(roofs, work):
    members = ["elm", "fir"]
    roofs.register(*({"id": home, "aggregator": "north"} for home in members))
    roofs.declare(*(battery(home, coordinated=True) for home in members), battery("gum"))
    roofs.run()
    work()
    wide, boxes = roofs.cohort(), roofs.allocation()["customers"]
    wanted = {box["id"]: (round(box["export_kw"] - 0.01, 3), 0.2) for box in boxes}
    assert roofs.as_role("aggregator", aggregator="north").allocate(**wanted)["one_sky"]
    assert wide["one_sky"]
    roofs.override(customers=["birch"], export_kw=0)
    cohort, rows, allocation = roofs.cohort(), served(roofs), roofs.allocation()
    assert {each["one_sky"] for each in (cohort, allocation, roofs.dispatch(total_kw=1))} == {False}
    assert cohort["halfspaces"] != wide["halfspaces"]
    assert cohort["export_kw"] <= wide["export_kw"]
    for box in allocation["customers"]:
        assert rows[box["id"]]["export_kw"] == box["export_kw"] <= wanted[box["id"]][0]
        assert rows[box["id"]]["import_kw"] == 0.2
    assert not Grid(MODEL).worst(rows, [cohort])[0].breaks()
    assert [each["id"] for each in roofs.dispatch(total_kw=1, lost=["elm"])["customers"]] == ["fir"]


def test_silent_devices_take_the_feeder_off_the_sky_until_they_are_back(
    sunny, service, clock, settle
):
    device = sunny.as_role("device", feeder="lane", customer="ash")
    clock.now = NOON - 20 * MINUTE
    device.measure(reading("ash", 0.1, (-25, -20)))
    clock.now = NOON + 20 * MINUTE
    watch_solar_devices(service)
    assert on_sky(sunny) == [True] * 3
    clock.now = NOON + 26 * MINUTE
    stand_in_for_workers(service)
    assert "ash" in sunny.alerts()["solar_out_of_touch"]
    assert on_sky(sunny)[1:] == [False, False]
    settle()
    assert counted_on(sunny, NOON + 2 * HALF_HOUR) == set()
    device.measure(reading("ash", 0.1, (20, 25)))
    clock.now += MINUTE / 2
    watch_solar_devices(service)
    settle()
    assert "solar_out_of_touch" not in sunny.alerts()
    assert on_sky(sunny)[2]


def send_history(operator, change=lambda home, hour, day, solar_kw, load_kw: solar_kw - load_kw):
    rng, midnight, readings = np.random.default_rng(0), NOON.replace(hour=0), []
    for day in range(10):
        clear = rng.uniform(0.6, 0.9)
        for period in range(48):
            hour, start = period / 2 + 0.25, midnight + (period - 48 * (day + 1)) * HALF_HOUR
            sun = clear * rng.uniform(0.85, 1) * max(np.cos((hour - 12) / 6.5 * np.pi / 2), 0)
            span = {"start": rfc3339(start), "end": rfc3339(start + HALF_HOUR)}
            for home in ROOFS:
                site_kw = change(home, hour, day, SIZE_KWP * sun, 0.1 + rng.gamma(1, 0.3))
                readings.append({"customer": home, "site_kw": round(site_kw, 3), **span})
    operator.measure(*readings)


def unusual(home, hour, day, solar_kw, load_kw):
    """Birch has a battery, and fir stops exporting when prices are low."""
    if (home == "birch" and solar_kw < load_kw) or (home == "fir" and 11 < hour < 14 and day % 2):
        return 0.0
    return solar_kw - load_kw


def shaded(home, hour, day, solar_kw, load_kw):
    return solar_kw * (0.5 if home == "elm" and hour > 13 else 1) - load_kw


@on_sqlite
def test_roofs_whose_readings_show_more_than_solar_are_not_counted_on(sunny, settle):
    send_history(sunny, unusual)
    settle(hours=1, minutes=5)
    assert "birch" in sunny.alerts()["not_solar_only"]
    assert "sky_contradicted" not in sunny.alerts()
    assert counted_on(sunny) == set(ROOFS) - {"birch", "fir"}


@on_sqlite
def test_a_history_that_contradicts_the_sky_is_an_alert_until_the_policy_fits(sunny, settle):
    send_history(sunny, shaded)
    settle(hours=1, minutes=5)
    needed = re.search(r"at least ([\d.]+),", sunny.alerts()["sky_contradicted"])[1]
    assert float(needed) == pytest.approx(0.5, abs=0.03)
    assert (on_sky(sunny), counted_on(sunny)) == ([False] * 3, set())
    sunny.patch(FEEDER, {"policy": {"solar_dropouts": 1}})
    settle()
    assert "sky_contradicted" not in sunny.alerts()
    assert on_sky(sunny) == [True] * 3


@on_sqlite
def test_sharing_by_use_takes_each_roofs_use_and_curtailment_from_the_history(roofs, settle):
    def held(home, hour, day, solar_kw, load_kw):
        return min(solar_kw - load_kw, 1.5 if home == "gum" else np.inf)

    changes = {"forecasting": {"automatic": True}, "schedule": {"horizon_hours": 1}}
    roofs.patch(FEEDER, changes | {"policy": {"sharing": "by_use"}})
    send_history(roofs, held)
    settle()
    assert not roofs.alerts().keys() & {"sky_contradicted", "not_solar_only"}
    rows = {row["id"]: row for row in case_at(roofs)["customers"]}
    assert rows["gum"]["curtailed_share"] > 0.4 > 0.02 > rows["ash"]["curtailed_share"]
    assert np.mean(rows["gum"]["expected_export_kw"]) == pytest.approx(4.3, abs=0.7)


def test_what_two_polygons_have_in_common():
    square, segment = [(2, -1), (2, 1), (-2, 1), (-2, -1)], [(3, 0), (-1, 0)]
    diamond = [(2.5, 0), (0, 2.5), (-2.5, 0), (0, -2.5)]
    assert set(_common(square, segment)) == set(_common(segment, square)) == {(2, 0), (-1, 0)}
    assert _common(square, [(0, 0)]) == _common([(0, 0)], square) == [(0, 0)]
    assert _common(square, square) == square
    octagon = {(s * p, t * q) for p, q in ((2, 0.5), (1.5, 1)) for s in (1, -1) for t in (1, -1)}
    assert set(_common(square, diamond)) == octagon
