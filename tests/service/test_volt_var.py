"""Volt-var curves and the source's band, from how they are given to the case and what is served."""

import random
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from app.intervals import rfc3339
from app.jobs.scheduler import tidy
from app.operations.inputs import curves
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    NOON,
    battery,
    interval,
    model,
    on_sqlite,
)
from tests.service.test_cases import case_at
from tests.service.test_retention import rows as stored_rows
from tests.tables.samples import as_csv, as_xlsx

A, B = "as4777_australia_a", "as4777_australia_b"
A_AT_5_KVA = [[207, 2.2], [220, 0], [240, 0], [258, -3]]
LATER = NOON + HALF_HOUR

# A customer of each kind, on a 230 V system and on a 120/240 V one.
MIXED = """
new circuit.mixed basekv=0.4 pu=1 bus1=pole mvasc3=20 mvasc1=20
new line.main bus1=pole bus2=end r1=0.05 x1=0.01 r0=0.1 x0=0.03 c1=0 c0=0 normamps=200
new load.single phases=1 bus1=end.1 kv=0.23 kw=1
new load.star phases=3 bus1=end kv=0.4 kw=1
new load.across phases=1 bus1=end.2.3 conn=delta kv=0.4 kw=1
new load.delta phases=3 bus1=end conn=delta kv=0.4 kw=1
new transformer.split phases=1 windings=3 buses=[pole.1.0 drop.1.0 drop.0.2]
~ kvs=[0.23094 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
new load.leg phases=1 bus1=drop.1 kv=0.12 kw=1
new load.split phases=1 bus1=drop.1.2 conn=delta kv=0.24 kw=1
set voltagebases=[0.4 0.20785]
calcvoltagebases
solve
"""


def registered(customer="ash", curve=A, rating_kva=5, **more):
    return {"id": customer, "volt_var": curve, "volt_var_rating_kva": rating_kva, **more}


def in_case(operator, start=NOON, customer="ash"):
    row = case_at(operator, start)[1][customer]
    return row.get("volt_var"), row.get("volt_var_trusted", False)


def in_force(caller, customer="ash", status=200):
    return caller.get(f"{FEEDER}/customers/{customer}/volt-var", status, at=NOON)


@on_sqlite
def test_presets_have_the_standards_figures(lane):
    expected = {
        ("AS4777 Australia A", 5): A_AT_5_KVA,
        (B, 10): [[205, 3], [220, 0], [235, 0], [255, -4]],
        ("as4777_australia_c", 10): [[215, 4.4], [230, 0], [240, 0], [255, -6]],
        ("as4777_new_zealand", 10): [[207, 6], [220, 0], [235, 0], [244, -6]],
        ("ieee1547_a", 10): [[216, 2.5], [240, 0], [264, -2.5]],
        ("ieee1547_b", 10): [[220.8, 4.4], [235.2, 0], [244.8, 0], [259.2, -4.4]],
        ("vde4105", 4): [[213.9, 1.248], [223.1, 0], [236.9, 0], [246.1, -1.248]],
        ("vde4105", 10): [[213.9, 4.36], [223.1, 0], [236.9, 0], [246.1, -4.36]],
    }
    lane.change_settings(nominal_voltage_v=240)  # which only those in per unit follow
    for (name, rating_kva), points in expected.items():
        lane.register(registered(curve=name, rating_kva=rating_kva))
        assert in_case(lane) == (points, False), name


@on_sqlite
def test_a_curve_is_fitted_to_each_customers_own_terminals(operator, worker):
    operator.post("/v1/feeders", {"id": "lane"})
    operator.upload(MIXED)
    worker.drain()
    terminals = {"single": (230.94, 1), "star": (230.94, 3), "across": (400, 1), "delta": (400, 3)}
    for name, (nominal_v, ports) in (terminals | {"leg": (120, 1), "split": (240, 1)}).items():
        operator.register(registered(name, "ieee1547_b"))
        found = in_force(operator, name)
        assert (found["nominal_v"], found["ports"]) == (pytest.approx(nominal_v, abs=0.01), ports)
        assert found["points"][-1] == pytest.approx([1.08 * nominal_v, -2.2], abs=0.01)
    operator.register(registered("star"), registered("across"))
    assert in_force(operator, "star")["points"] == A_AT_5_KVA
    assert in_force(operator, "across")["points"][-1] == pytest.approx([258 * 3**0.5, -3], abs=1e-3)
    for record, cause in (
        (registered("split"), "is for 230 V phase to neutral"),
        (registered("across", A_AT_5_KVA), "has 400 V across its terminals"),
        (registered("leg", [[92, 2], [98, 0], [102, 0], [108, -2]]), "look like per cent"),
    ):
        assert cause in operator.register(record, status=422)["detail"]


@on_sqlite
def test_a_curve_that_cannot_be_meant_is_refused_with_its_cause(lane):
    volts = [207, 220, 240, 258]
    for curve, rating_kva, cause in (
        ([[0.92, 2], [1.08, -2]], 5, "look like per unit"),
        ([[92, 2], [108, -2]], 5, "look like per cent"),
        ([*zip(volts, [0.44, 0, 0, -0.6], strict=True)], 5, "look like shares"),
        ([*zip(volts, [44, 0, 0, -60], strict=True)], 5, "may be in per cent"),
        ([*zip(volts, [44, 0, 0, -60], strict=True)], None, "looks like per cent"),
        ([*zip(volts, [2200, 0, 0, -3000], strict=True)], None, "looks like var"),
        ([*zip(volts, [-2.2, 0, 0, 3], strict=True)], 5, "give injection as positive"),
        ([[240, 0], [230, -1]], 5, "voltages must rise"),
        ([[240, True]], 5, "valid number"),
        ("australia", 5, A),
        (A, None, "rating_kva"),
        (A, 5000, "looks like VA"),
    ):
        for problem in (
            lane.register(registered("ash", curve, rating_kva), status=422),
            lane.declare(battery("ash", volt_var=curve, rating_kva=rating_kva), status=422),
        ):
            (error,) = problem["errors"]
            assert error["where"].startswith("customers[0].volt_var")
            assert cause in error["message"]
            assert "'ash'" in error["message"]
    assert in_case(lane) == (None, False)


def test_an_inverter_responds_with_no_declaration(imported):
    imported.forecast(interval(NOON), interval(LATER))
    imported.register(registered(), {"id": "birch", "aggregator": "south"})
    assert case_at(imported)[1]["ash"]["max_export_kw"] == 0
    assert in_case(imported) == (A_AT_5_KVA, False)
    south = imported.as_role("aggregator", aggregator="south")
    south.declare(battery("birch", volt_var=A, rating_kva=5), valid_from=NOON, valid_until=LATER)
    assert in_case(imported, LATER, "birch") == (A_AT_5_KVA, False)
    imported.register({"id": "birch", "aggregator": None})
    assert in_case(imported, NOON, "birch") == (A_AT_5_KVA, False)


def test_only_another_curve_replaces_a_declared_one(lane):
    lane.declare(battery("ash", volt_var=A, rating_kva=5))
    lane.declare(battery("ash", max_export_kw=3, volt_var=None))
    assert in_case(lane) == (A_AT_5_KVA, False)
    assert lane.all_pages(f"{FEEDER}/capabilities")[0]["volt_var"] == A
    lane.declare(battery("ash", rating_kva=10))
    assert in_case(lane)[0][-1] == [258, -6]
    lane.declare(battery("ash", rating_kva=2))
    assert in_case(lane)[0] == A_AT_5_KVA
    lane.declare(battery("ash", volt_var="off"), valid_from=NOON, valid_until=LATER)
    assert [in_case(lane, start)[0] for start in (NOON, LATER)] == [None, A_AT_5_KVA]


def test_a_declared_curve_is_kept_until_it_is_long_replaced(lane, service, clock):
    lane.declare(battery("ash", volt_var=B, rating_kva=5))
    lane.declare(battery("ash", volt_var=A, rating_kva=5), valid_from=NOON)
    lane.declare(battery("birch", volt_var=A, rating_kva=5), valid_until=NOON)
    clock.now += timedelta(days=100)
    tidy(service)
    assert stored_rows(service)["declared_curves"] == 2
    assert [in_force(lane, home)["points"] for home in ("ash", "birch")] == [A_AT_5_KVA] * 2


@on_sqlite
def test_a_declaration_can_only_add_to_the_registers_curve(lane):
    device = lane.as_role("device", feeder="lane", customer="ash")
    lane.register(registered())
    for lesser in ("off", [[240, 0], [258, -1]]):
        device.declare(battery("ash", volt_var=lesser))
        assert in_case(lane)[0] == A_AT_5_KVA
    device.declare(battery("ash", volt_var=B, rating_kva=5))
    volts, kvar = np.transpose(in_case(lane)[0])
    assert np.interp([207, 230, 240, 245, 258], volts, kvar) == pytest.approx(
        [2.2, 0, -0.5, -1, -3]
    )
    assert in_force(device)["basis"] == "both"
    opposed = battery("ash", volt_var=[[250, 1], [255, 0]])
    assert "opposed at" in device.declare(opposed, status=422)["detail"]
    assert in_force(device, "birch", status=404)


def test_trust_is_the_operators_and_for_one_curve_only(lane):
    device = lane.as_role("device", feeder="lane", customer="ash")
    device.declare(battery("ash", volt_var=A, rating_kva=5, volt_var_trusted=True), status=422)
    device.register(registered(volt_var_trusted=True), status=403)
    device.declare(battery("ash", volt_var=A, rating_kva=5))
    refused = lane.register({"id": "ash", "volt_var_trusted": True}, status=422)
    assert "give volt_var too" in refused["detail"]
    lane.register(registered(volt_var_trusted=True))
    assert in_case(lane) == (A_AT_5_KVA, True)
    for declared, is_trusted in (
        ({"rating_kva": 4}, False),
        ({"volt_var": A_AT_5_KVA}, True),
        ({"rating_kva": 2}, False),
        ({"volt_var": "off"}, False),
        ({"volt_var": B, "rating_kva": 5}, False),
        ({"volt_var": A, "rating_kva": 5}, True),
    ):
        device.declare(battery("ash", **declared))
        assert in_case(lane)[1] is is_trusted, declared
    as_listed = lane.get(f"{FEEDER}/customers")["items"]
    assert lane.register(*as_listed)["items"] == as_listed
    (ash,) = lane.register({"id": "ash", "volt_var_rating_kva": 6})["items"]
    assert ash["volt_var_trusted"] is False


@on_sqlite
def test_tables_carry_curves_and_name_the_row_of_a_bad_one(lane):
    def send(method, route, content, status):
        return lane.ask(method, f"{FEEDER}/{route}", status, files={"file": ("table", content)})

    header = ["Customer", "Volt-var", "Volt-var rating (kVA)", "Volt-var trusted"]
    rows = [
        ["ash", "AS4777 Australia A", 5, "yes"],
        ["birch", "207:2,2; 220:0; 240:0; 258:-3", "", "no"],
        ["cedar", "[[207, 2.2], [220, 0], [240, 0], [258, -3]]", "", ""],
        ["elm", "207 V: 2.2 kvar | 220:0,240:0, 258:\N{MINUS SIGN}3", "", ""],
    ]
    for content in (as_csv([header, *rows], ";"), as_xlsx([header, *rows])):
        send("PATCH", "customers", content, 200)
        assert [in_case(lane, NOON, h) for h in HOMES] == [(A_AT_5_KVA, h == "ash") for h in HOMES]
        send("PATCH", "customers", as_csv([header[:2], *([home, "null"] for home in HOMES)]), 200)
        assert [in_case(lane, NOON, home) for home in HOMES] == [(None, False)] * 4
    header = ["customer", "max_export_kw", "max_import_kw", "volt_var"]
    for cell, cause in (("0.92:2 1.08:-2", "per unit"), ("207 2.2 220", "is not a curve")):
        table = as_csv([header, ["ash", 5, 5, "off"], ["birch", 5, 5, cell]])
        (error,) = send("POST", "capabilities", table, 422)["errors"]
        assert "row 3" in error["where"]
        assert cause in error["message"]
    send("POST", "capabilities", as_csv([header, ["ash", 5, 5, "207:2.2 220:0 240:0 258:-3"]]), 201)
    assert in_case(lane) == (A_AT_5_KVA, False)


def test_a_forecasts_band_stands_in_for_the_settings(lane):
    def bands():
        return [case_at(lane, at)[0]["network"].get("source_error_pu") for at in (NOON, LATER)]

    lane.change_settings(source_error_pu=0.01)
    lane.forecast(interval(NOON) | {"source_error_pu": 0.02})
    lane.forecast(interval(NOON, 0.6) | {"source_pu": 1.01})
    assert bands() == [0.02, 0.01]
    table = as_csv([["start", "ash", "source_error_pu"], [rfc3339(LATER), 0.5, 0]])
    lane.ask("POST", f"{FEEDER}/forecasts", 201, files={"file": ("table", table)})
    lane.forecast(interval(NOON) | {"source_error_pu": None})
    assert bands() == [0.01, 0]
    assert [f["source_error_pu"] for f in lane.get(f"{FEEDER}/forecasts")["items"]] == [None, 0]
    lane.forecast(interval(NOON) | {"source_error_pu": 2}, status=422)


CHANGES = {
    "a curve appears": (lambda dso: dso.register(registered("elm")), False),
    "one is declared": (lambda dso: dso.declare(battery("elm", volt_var=A_AT_5_KVA)), False),
    "one grows": (lambda dso: dso.declare(battery("birch", rating_kva=11)), False),
    "trust ends": (lambda dso: dso.register({"id": "ash", "volt_var_trusted": False}), False),
    "a trusted one is off": (lambda dso: dso.declare(battery("ash", volt_var="off")), False),
    "a trusted one goes": (lambda dso: dso.register({"id": "ash", "volt_var": None}), False),
    "a wider band": (lambda dso: dso.change_settings(source_error_pu=0.01), False),
    "a wider forecast": (lambda d: d.forecast(interval(NOON) | {"source_error_pu": 0.01}), False),
    "a narrower forecast": (lambda d: d.forecast(interval(NOON) | {"source_error_pu": 0}), True),
    "a narrower band": (lambda dso: dso.change_settings(source_error_pu=0), True),
    "one shrinks": (lambda dso: dso.register(registered("birch", rating_kva=4)), True),
    "one goes": (lambda dso: dso.register({"id": "birch", "volt_var": None}), True),
    "trust begins": (lambda dso: dso.register({"id": "birch", "volt_var_trusted": True}), True),
    "one is repeated": (lambda dso: dso.declare(battery("ash", volt_var=A_AT_5_KVA)), True),
    "one is for later": (
        lambda dso: dso.declare(battery("elm", volt_var=A_AT_5_KVA), valid_from=LATER),
        True,
    ),
    "a power factor": (lambda d: d.patch(FEEDER, {"policy": {"reserved_power_factor": 0.9}}), True),
}


@pytest.fixture
def with_curves(lane, work):
    lane.register(registered(volt_var_trusted=True), registered("birch"))
    lane.change_settings(source_error_pu=0.005)
    lane.run()
    work()
    return lane


@on_sqlite
@pytest.mark.parametrize("name", CHANGES)
def test_a_design_stays_only_if_it_allowed_for_the_change(with_curves, clock, name):
    change, stays = CHANGES[name]
    clock.now = NOON + HALF_HOUR / 3
    change(with_curves)
    assert with_curves.envelope("cedar")["source"] == ("design" if stays else "fallback")
    assert ("outdated_design" in with_curves.alerts()) is not stays


@on_sqlite
def test_a_design_is_served_again_when_the_change_is_undone(with_curves):
    before = with_curves.envelope()
    with_curves.declare(battery("ash", volt_var="off"))
    with_curves.declare(battery("ash", volt_var=A, rating_kva=5))
    assert with_curves.envelope() == before


@on_sqlite
def test_a_network_that_a_curve_no_longer_fits_gets_no_design(with_curves, worker):
    between_phases = "bus1=pole2.2.3 conn=delta kv=0.4"
    with_curves.register(registered("birch", A_AT_5_KVA))
    with_curves.upload(model().replace("bus1=pole2.2 kv=0.23", between_phases))
    worker.drain()
    assert with_curves.envelope()["source"] == "fallback"
    (failed,) = with_curves.poll(with_curves.run(LATER))["intervals"]
    assert "the volt-var curve of birch" in failed["error"]["message"]
    assert "400 V" in in_force(with_curves, "birch", status=409)["detail"]
    with_curves.register(registered("birch"))
    assert in_case(with_curves, LATER, "birch")[0][-1][0] == pytest.approx(446.87, abs=0.01)


def test_two_curves_become_one_that_holds_both_and_fits_in_a_case():
    draw, volts, merged = random.Random(0), np.linspace(180, 280, 2001), 0

    def falling():
        count = draw.choice([1, 2, 4])
        injecting = sorted((draw.uniform(0, 4) for _ in range(count)), reverse=True)
        absorbing = sorted((draw.uniform(-4, 0) for _ in range(count)), reverse=True)
        low, high = (sorted(draw.sample(range(at, at + 30), count + 1)) for at in (200, 230))
        return tuple(zip(low + high, [*injecting, 0, 0, *absorbing], strict=True))

    for _ in range(200):
        pair = [falling(), falling()]
        both = curves.holding_all(pair)
        assert len(both) <= 10
        assert all(v0 < v1 and q0 >= q1 for (v0, q0), (v1, q1) in pairwise(both))
        kvar, *each = (np.interp(volts, *np.transpose(points)) for points in (both, *pair))
        furthest = np.maximum(np.max(each, axis=0), 0) + np.minimum(np.min(each, axis=0), 0)
        assert (kvar * np.sign(furthest) >= abs(furthest) - 1e-7).all()
        assert len(both) == 10 or abs(kvar - furthest).max() < 1e-7
        assert curves.holds(*pair) == bool(abs(each[0] - furthest).max() < 1e-7)
        merged += abs(kvar - furthest).max() > 1e-3
    assert merged > 5
