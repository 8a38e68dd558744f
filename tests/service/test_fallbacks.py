"""Whoever is known to have a device can drop out, or else there is an alert."""

from datetime import timedelta

import pytest
from sqlalchemy import update

from app.store.tables import Customer
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, battery, interval, on_sqlite
from tests.service.judge import Grid, served
from tests.support.streets import street_script

SIGNS_OF_A_DEVICE = {
    "a lapsed declaration": lambda dso: dso.declare(battery("ash"), valid_until=MORNING),
    "a key": lambda dso: dso.as_role("device", feeder="lane", customer="ash"),
    "an LFDI": lambda dso: dso.register({"id": "ash", "lfdi": "A" * 40}),
    "an aggregator that it left": lambda dso: [
        dso.register({"id": "ash", "aggregator": name}) for name in ("north", None)
    ],
}


@on_sqlite
def test_half_the_customers_move_to_another_aggregator(imported, worker, service):
    street, homes = street_script(40, seed=3), [f"h{n}" for n in range(1, 41)]
    settings = {"nominal_voltage_v": 230, "source_pu": 1.08}
    imported.patch(FEEDER, {"policy": {"v_min_pu": 0.94, "v_max_pu": 1.1}})
    imported.upload(street, settings=settings)
    worker.drain()
    imported.register(*({"id": home, "aggregator": "north"} for home in homes))
    imported.as_role("aggregator", aggregator="north").declare(*map(battery, homes))
    imported.register(*({"id": home, "aggregator": "south"} for home in homes[::2]))
    imported.forecast(interval(NOON, 2, homes))

    def highest_pu():
        imported.run()
        worker.drain()
        offsetting = dict.fromkeys(homes, (2, 0))
        return Grid(street, **settings).worst(served(imported), fallback_kw=offsetting)[0].v_max_pu

    assert 1.09 < highest_pu() <= 1.1
    with service.database.writing() as session:
        session.execute(update(Customer).values(has_device=False))
    assert highest_pu() > 1.105


@on_sqlite
@pytest.mark.parametrize("sign", SIGNS_OF_A_DEVICE)
def test_a_device_that_appears_is_an_alert_until_a_design_reserves_it(imported, worker, sign):
    imported.forecast(interval(NOON, 0.5), interval(NOON + HALF_HOUR, -0.25))
    imported.run(intervals=2)
    worker.drain()
    SIGNS_OF_A_DEVICE[sign](imported)
    alert = imported.alert("fallback_not_reserved")
    assert (alert["intervals"], alert["message"][-3:]) == (2, "ash")
    imported.run(intervals=2)
    worker.drain()
    assert "fallback_not_reserved" not in imported.alerts()
    assert imported.envelope()["export_kw"] == 0.5
    assert imported.envelope(at=NOON + HALF_HOUR)["import_kw"] == 0.25
    assert imported.envelope("birch")["polygon"] == [[0, 0]]


@on_sqlite
def test_a_declaration_of_nothing_says_that_the_device_has_gone(lane, worker):
    lane.declare({"id": "ash", "max_export_kw": 0, "max_import_kw": 0})
    lane.run()
    worker.drain()
    assert lane.envelope()["polygon"] == [[0, 0]]
    for export_kw in (1, 0):
        lane.declare({"id": "ash", "max_export_kw": export_kw, "max_import_kw": 0})
        assert ("fallback_not_reserved" in lane.alerts()) == bool(export_kw)


def test_a_fallback_raised_beyond_a_final_set_is_critical(designed, clock):
    clock.now = NOON + timedelta(minutes=1)
    before = designed.envelope("birch")
    for above_kw, is_alert in ((0, False), (0.01, True), (0, False)):
        designed.register(
            {"id": "birch", "fallback_export_kw": before["site_export_kw"] + above_kw}
        )
        alert = designed.alert("fallback_not_reserved")
        assert (alert and alert["severity"]) == ("critical" if is_alert else None)
        assert designed.envelope("birch")["run_id"] == before["run_id"]


@on_sqlite
def test_one_raised_while_the_design_was_queued_is_an_alert_too(lane, worker):
    lane.run()
    lane.register({"id": "birch", "fallback_import_kw": 9})
    worker.drain()
    assert "birch" in lane.alerts()["fallback_not_reserved"]


@on_sqlite
def test_and_one_that_only_a_withdrawn_allocation_held(designed, north):
    box_kw = designed.envelope("cedar")["export_kw"]
    north.allocate(cedar=(box_kw + 0.05, 0), elm=(0.5, 0))
    designed.register({"id": "cedar", "fallback_export_kw": box_kw + 0.05 - 0.5})
    assert "fallback_not_reserved" not in designed.alerts()
    north.allocation("DELETE", 204)
    assert "cedar" in designed.alerts()["fallback_not_reserved"]


@on_sqlite
def test_a_connection_limit_below_the_load_leaves_a_fallback_of_0_unreserved(lane, worker):
    lane.register({"id": "ash", "export_limit_kw": 0})
    lane.run()
    worker.drain()
    assert lane.envelope()["export_kw"] == 0
    assert "ash (export)" in lane.alerts()["fallback_over_limit"]
