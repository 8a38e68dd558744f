"""Envelopes, as served, against OpenDSS's own volt-var control and a power factor that strays."""

import math
from itertools import product

import numpy as np
import pytest
from opendssdirect import dss as opendss

from examples.aggregator import fit_boxes
from leeway_client import Allocation, Box, CohortEnvelope
from leeway_client._wire import decode
from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import FEEDER, HOMES, NOON, battery, interval, model, on_sqlite, reading
from tests.service.judge import TOLERANCE, Grid, served

pytestmark = on_sqlite

# An overhead line, on which reactive power moves the voltage, from a source that is set high.
OVERHEAD = model(ohms_per_km=0.5).replace("x1=0.1", "x1=0.4").replace("x0=0.3", "x0=1.2")
SOURCE_PU, BAND_PU, RATING_KVA = 1.04, 0.005, 10
LIMITS = {"v_min_pu": 0.94, "v_max_pu": 1.1}
AMPERES = 30
SOLAR = {"max_import_kw": 0, "max_inject_kvar": 0, "max_absorb_kvar": 0}


def solve(export_kw, responding, source_pu):
    """Each home's volts and kvar, and the highest current, with AS/NZS 4777.2's Australia A."""
    dss = opendss.NewContext()
    dss(f"clear\n{OVERHEAD}\nvsource.source.pu={source_pu}")
    dss("set tolerance=1e-9 maxiterations=100 maxcontroliter=2000")
    per_unit = [volts / 230 for volts in (100, 207, 220, 240, 258, 400)]
    dss(f"new xycurve.a npts=6 xarray={per_unit} yarray=[0.44 0.44 0 0 -0.6 -0.6]")
    for n, (home, kw) in enumerate(zip(HOMES, export_kw, strict=True)):
        fixed = "model=1 vminpu=0.1 vmaxpu=10"
        dss(f"edit load.{home} kw={0.5 - kw} kvar={0.5 * USUAL_KVAR_PER_KW} {fixed}")
        if home in responding:
            dss(
                f"new pvsystem.{home} phases=1 bus1=pole{n + 1}.{n % 3 + 1} kv=0.23 {fixed} "
                f"kva={RATING_KVA} kvarmax={RATING_KVA} kvarmaxabs={RATING_KVA} pmpp=1e-6 "
                "%cutin=0 %cutout=0"
            )
    if responding:
        dss(
            "new invcontrol.all mode=voltvar vvc_curve1=a voltage_curvex_ref=rated "
            "refreactivepower=varmax deltaq_factor=0.2 "
            "varchangetolerance=1e-5 voltagechangetolerance=1e-6"
        )
    dss("solve")
    assert dss.Solution.Converged()
    volts = {load.Name(): dss.CktElement.VoltagesMagAng()[0] for load in dss.Loads}
    kvar = {each.Name(): -dss.CktElement.Powers()[1] for each in dss.PVsystems}
    currents = [np.array(dss.CktElement.Currents()).view(complex)[:3] for _ in dss.Lines]
    amperes = max(max(*abs(phases), abs(phases.sum())) for phases in currents)
    return volts, kvar, amperes, np.array(dss.Circuit.AllBusVMag()) / 230


def is_broken(operator, trusted):
    """At some corner, with the source at an end of its band, and whoever may choose responding."""
    limits_kw = [row["export_kw"] for row in served(operator).values()]
    for export_kw in product(*((0, kw) for kw in limits_kw)):
        owed = {home for home, kw in zip(HOMES, export_kw, strict=True) if kw and trusted}
        for responding, side in product((owed, HOMES), (-1, 1)):
            *_, amperes, voltage_pu = solve(export_kw, responding, SOURCE_PU + side * BAND_PU)
            beyond = [voltage_pu.max() - 1.1, 0.94 - voltage_pu.min(), amperes / AMPERES - 1]
            if (beyond > TOLERANCE).any():
                return True
    return False


def test_designs_hold_with_real_volt_var_and_its_readings_comply(operator, worker):
    def design():
        operator.run()
        worker.drain()
        assert operator.envelope()["status"] == "secure"

    operator.post("/v1/feeders", {"id": "lane", "policy": LIMITS})
    settings = {"nominal_voltage_v": 230, "source_pu": SOURCE_PU, "line_ratings_a": {"thin": 30}}
    operator.upload(OVERHEAD, settings=settings)
    worker.drain()
    operator.declare(*(battery(home, **SOLAR) for home in HOMES))
    operator.forecast(interval(NOON))
    design()
    assert is_broken(operator, trusted=False)

    curve = {"volt_var": "as4777_australia_a", "volt_var_rating_kva": RATING_KVA}
    operator.register(*({"id": home, **curve} for home in HOMES))
    operator.forecast(interval(NOON) | {"source_error_pu": BAND_PU})
    worker.drain()
    assert operator.envelope()["source"] == "fallback"  # the old design failed its check
    design()
    assert not is_broken(operator, trusted=False)

    operator.register(*({"id": home, "volt_var_trusted": True} for home in HOMES))
    design()
    assert not is_broken(operator, trusted=True)

    export_kw = [row["export_kw"] for row in served(operator).values()]
    for responding in (HOMES, ()):
        volts, kvar, *_ = solve(export_kw, responding, SOURCE_PU)
        operator.measure(
            *(
                reading(
                    h,
                    kw - 0.5,
                    site_kvar=kvar.get(h, 0) - 0.5 * USUAL_KVAR_PER_KW,
                    voltage_v=volts[h],
                )
                for h, kw in zip(HOMES, export_kw, strict=True)
            )
        )
        breaches = operator.compliance()["breaches"]
        assert bool(breaches) == (not responding)
        assert all(each["volt_var_shortfall_kvar"] for each in breaches)


@pytest.fixture
def reserved(lane, work):
    lane.patch(FEEDER, {"policy": {"reserved_power_factor": 0.9}})
    lane.run()
    work()
    return lane


def stray_kvar(p_kw):
    return min(abs(p_kw) * math.tan(math.acos(0.9)), 2)


def holds_at_any_power_factor(rows):
    grid, ends = Grid(model()), []
    for row in rows.values():
        limits_kw = (row["export_kw"], -row["import_kw"])
        ends.append([complex(p, sign * stray_kvar(p)) for p in limits_kw for sign in (-1, 1)])
    idle = np.full(len(HOMES), -0.5 * (1 + 1j * USUAL_KVAR_PER_KW))
    return not any(grid.extremes(idle, np.array(point)).breaks() for point in product(*ends))


def test_the_largest_allocation_keeps_the_reserved_power_factor(reserved, north):
    assert holds_at_any_power_factor(served(reserved))
    least_kw, most_kw = reserved.envelope("elm")["export_kw"], 10
    path, at = f"{FEEDER}/cohorts/north/allocation", {"at": NOON.isoformat()}
    while most_kw - least_kw > 0.002:
        export_kw = round((least_kw + most_kw) / 2, 3)
        boxes = [
            {"id": name, "export_kw": kw, "import_kw": 0}
            for name, kw in (("cedar", 0.5), ("elm", export_kw))
        ]
        is_taken = north.send("PUT", path, params=at, json={"customers": boxes}).is_success
        least_kw, most_kw = (export_kw, most_kw) if is_taken else (least_kw, export_kw)
    rows, halfspaces = served(reserved), north.cohort()["halfspaces"]
    assert rows["elm"]["export_limited_by"]["kind"] == "allocation"
    assert holds_at_any_power_factor(rows)
    p_kw = np.array([0.5, least_kw])
    reach = np.array(halfspaces["a_p"]) * p_kw + abs(np.array(halfspaces["a_q"])) * [
        *map(stray_kvar, p_kw)
    ]
    assert -0.01 < (np.maximum(reach, 0).sum(axis=1) - halfspaces["b"]).max() < 0.002


def test_the_examples_boxes_leave_room_for_the_reserve(reserved, north):
    cohort, present = decode(CohortEnvelope, north.cohort()), decode(Allocation, north.allocation())
    boxes = fit_boxes(cohort, present, [Box("elm", math.inf, 0), *present.customers])
    north.allocate(**{box.id: (box.export_kw, box.import_kw) for box in boxes})
    assert reserved.envelope("elm")["export_kw"] > present.customers[1].export_kw


def test_a_lost_member_keeps_its_reserve(reserved, north):
    (elm,) = north.dispatch(total_kw=100, lost=["cedar"])["customers"]
    cedar, rows = reserved.envelope("cedar"), north.cohort()["halfspaces"]
    for p_kw, sign in product((cedar["export_kw"], -cedar["import_kw"]), (-1, 1)):
        p, q = [p_kw, elm["p_kw"]], [sign * stray_kvar(p_kw), elm["q_kvar"]]
        assert (np.dot(rows["a_p"], p) + np.dot(rows["a_q"], q) - rows["b"]).max() < 0.002


def test_a_member_within_the_reserved_power_factor_complies_by_itself(reserved):
    p_kw = reserved.envelope("elm")["export_kw"]
    for share, status in ((1, "compliant"), (2, "incomplete")):
        site_kvar = -share * stray_kvar(p_kw) - 0.5 * USUAL_KVAR_PER_KW
        reserved.measure(reading("elm", p_kw - 0.5, site_kvar=site_kvar))
        assert reserved.compliance(tolerance_kw=0.01)["customers"][-1]["status"] == status


def test_shrunk_boxes_leave_room_for_the_reserve(reserved, north):
    before_kw = reserved.envelope("elm")["export_kw"]
    elm_kw = north.allocate(shrink=True, cedar=(0, 0), elm=(10, 0))["customers"][1]["export_kw"]
    assert elm_kw > before_kw
    assert holds_at_any_power_factor(served(reserved))
    north.allocate(cedar=(0.5, 0), elm=(elm_kw, 0))
    north.allocate(422, cedar=(0.5, 0), elm=(elm_kw + 0.003, 0))
