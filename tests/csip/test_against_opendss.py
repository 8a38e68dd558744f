"""The hardest cases for devices that ramp or fall back, on a weak lane, with OpenDSS as judge."""

from datetime import timedelta

import numpy as np
import pytest
from opendssdirect import dss as opendss

from leeway_client import Capability
from tests.closed_loop.actors import CsipDevice
from tests.csip.driver import Holder, power, watts
from tests.service.driver import HALF_HOUR, HOMES, NOON, battery, interval, model, on_sqlite

pytestmark = on_sqlite

NEXT, LOAD_KW, TOLERANCE_PU = NOON + HALF_HOUR, 0.3, 1e-4


@pytest.fixture
def holders(imported, http, certify):
    """The devices of ash and elm, which share a phase."""
    holders = {home: Holder(http, certify()) for home in ("ash", "elm")}
    imported.register(*({"id": home, "lfdi": each.lfdi} for home, each in holders.items()))
    imported.forecast(interval(NOON, LOAD_KW), interval(NEXT, LOAD_KW))
    return holders


def voltages_pu(flexible_kw):
    dss = opendss.NewContext()
    dss(model())
    dss("batchedit load..* model=1 vminpu=0.1 vlowpu=0.01 vmaxpu=10")
    kvar = LOAD_KW * np.tan(np.arccos(0.95))
    for home in HOMES:
        dss(f"edit load.{home} kw={LOAD_KW - flexible_kw.get(home, 0)} kvar={kvar}")
    dss("set tolerance=1e-9 maxiterations=100\nsolve")
    return np.array(dss.Circuit.AllBusMagPu())


def test_room_passes_from_one_device_to_another_safely_only_in_steps(
    holders, imported, work, clock
):
    imported.declare(battery("ash", max_export_kw=0.5), battery("elm"))
    imported.declare(battery("ash"), battery("elm", max_export_kw=0.5), valid_from=NEXT)
    imported.run(intervals=2)
    work()
    clock.now = NEXT - timedelta(minutes=4)
    devices = {home: CsipDevice(each, Capability(home, 10, 10)) for home, each in holders.items()}
    for device in devices.values():
        device.poll(clock.now)

    def highest_pu(heeds_steps):
        instants = (NEXT + timedelta(seconds=each) for each in range(-16, 17, 4))
        flexible_kw = (
            {n: d.ramping(at, LOAD_KW, 1, heeds_steps=heeds_steps).real for n, d in devices.items()}
            for at in instants
        )
        return max(voltages_pu(each).max() for each in flexible_kw)

    assert 1.045 < highest_pu(heeds_steps=True) <= 1.05 + TOLERANCE_PU
    assert highest_pu(heeds_steps=False) > 1.06


def test_a_battery_that_gives_no_charge_rate_can_drop_to_its_default(holders, imported, work):
    imported.declare(*(battery(home, max_import_kw=5) for home in HOMES))
    imported.register({"id": "elm", "fallback_import_kw": 1.1})
    holders["elm"].rate(rtgMaxW=power(10_000))
    imported.run()
    work()
    flexible_kw = {home: -imported.envelope(home)["import_kw"] for home in HOMES}
    flexible_kw["elm"] = LOAD_KW - watts(holders["elm"].default())["opModImpLimW"] / 1000
    assert flexible_kw["elm"] == pytest.approx(-0.8)
    assert voltages_pu(flexible_kw).min() >= 0.95 - TOLERANCE_PU
