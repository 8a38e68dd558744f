"""What CSIP-AUS devices hold when their feeder leaves the sky."""

from datetime import timedelta

import pytest

from app.jobs.watching import watch_solar_devices
from app.operations.envelopes.editions import feeder_editions
from tests.csip.driver import Holder, limits_in, watts
from tests.service.driver import NOON
from tests.service.sky import on_sky, set_up

MINUTE = timedelta(minutes=1)


@pytest.fixture
def gum(operator, work, set_up_once, http, certify, clock):
    set_up_once("roofs", lambda: set_up(operator, work))
    holder = Holder(http, certify())
    operator.register({"id": "gum", "lfdi": holder.lfdi})
    operator.run(intervals=3)
    work()
    clock.now = NOON
    return holder


def test_an_override_on_a_neighbour_replaces_a_devices_control(gum, operator, clock):
    before = watts(gum.standing()[0])
    assert before == limits_in(operator.envelope("gum"))
    start = NOON + 10 * MINUTE
    operator.override(start, start + MINUTE, customers=["birch"], export_kw=0, exact_times=True)
    after = watts(gum.standing()[0])
    assert after == limits_in(operator.envelope("gum"))
    assert after["opModExpLimW"] < before["opModExpLimW"]


def test_the_sky_is_left_where_a_lost_devices_controls_end(gum, operator, service, clock):
    def edition():
        with service.database.reading() as session:
            return feeder_editions(session, clock())["lane"]

    gum.standing()
    gate = operator.get("/v1/feeders/lane")["schedule"]["gate_closure_minutes"] * MINUTE
    clock.now = NOON + 30 * MINUTE - gate / 2
    watch_solar_devices(service)
    assert on_sky(operator) == [True] * 3
    clock.now = NOON + 30 * MINUTE - gate / 4
    before = edition()
    watch_solar_devices(service)
    assert on_sky(operator) == [True, False, False]
    assert edition() != before
    assert "gum" in operator.alerts()["solar_out_of_touch"]
    gum.standing()
    clock.now += MINUTE / 2
    watch_solar_devices(service)
    assert "solar_out_of_touch" not in operator.alerts()
