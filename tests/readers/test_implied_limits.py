"""Limits that a model doesn't list: return currents, voltages between phases, half windings."""

import io
import json

import numpy as np
import pytest

from solver_core.network.storage import FORMAT_VERSION, dump_network, load_network, stored_version
from tests.readers.models import FOUR_WIRE, SPLIT_PHASE, assert_same_network, read_text
from tests.readers.promise import amps, corners, designed, volts_across
from tests.readers.references import node_volts

SOURCE = "Set DefaultBaseFrequency=50\nNew Circuit.c basekv=22 mvasc3=150 mvasc1=120\n"
CABLE = "New LineCode.cu nphases=3 r1=0.7 x1=0.08 r0=2.8 x0=0.32 c1=200 c0=120 units=km normamps=90"
TERRACE = f"""{SOURCE}{CABLE}
New Transformer.t buses=[sourcebus a] conns=[delta wye] kvs=[22 0.4] kvas=[315 315] xhl=4 %r=0.5
New Line.run bus1=a bus2=b linecode=cu length=25 units=m
New Load.red bus1=b.1 phases=1 kv=0.23 kw=1 kvar=0
New Load.white bus1=b.2 phases=1 kv=0.23 kw=1 kvar=0
New Load.blue bus1=b.3 phases=1 kv=0.23 kw=1 kvar=0
"""
UNEARTHED = f"""{SOURCE}{CABLE}
New Transformer.t buses=[sourcebus a] conns=[delta delta] kvs=[22 0.23] kvas=[315 315] xhl=4 %r=0.5
New Line.run bus1=a bus2=b linecode=cu length=350 units=m
New Load.hut bus1=b.2.3 phases=1 conn=delta kv=0.23 kw=1 kvar=0
"""
WELDER = UNEARTHED.replace("delta delta] kvs=[22 0.23", "delta wye] kvs=[22 0.4").replace(
    "length=350", "length=900"
)
POLE = """New Circuit.c basekv=12.47 mvasc3=150 mvasc1=120
New Transformer.can phases=1 windings=3 buses=[sourcebus.1 a.1.0 a.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[15 15 15] %rs=[0.5 1 1] xhl=2 xht=2 xlt=1.3
New Line.drop phases=2 bus1=a.1.2 bus2=b.1.2 length=4 units=m normamps=200
~ rmatrix=[0.0007 | 0.0003 0.0007] xmatrix=[0.0003 | 0.0001 0.0003]
New Load.hut bus1=b.2 phases=1 kv=0.12 kw=1 kvar=0
"""
HIGH_LEG = (
    POLE.replace("b.2 phases=1 kv=0.12", "a.2.3 phases=1 kv=0.24")
    + "New Transformer.wing phases=1 buses=[sourcebus.2 a.2.3] kvs=[7.2 0.24] kvas=[15 15] xhl=2"
)


@pytest.mark.parametrize(("given", "rating_a"), [({}, 90), ({"CU": 60}, 60)])
def test_the_return_current_is_held_to_the_lines_rating(given, rating_a):
    result = designed(read_text(TERRACE), 25, line_ratings_a=given)
    most_a = max(abs(amps(engine, "line.run")[:3].sum()) for engine in corners(TERRACE, result))
    assert result.status == "secure"
    assert 0.85 < most_a / rating_a <= result.summary.ac.max_loading + 1e-4 <= 1 + 1e-4
    assert result.customers[0].export_limited_by.element == "line.run"


def test_the_return_current_counts_in_the_import_report():
    script = TERRACE + "Load.red.kw=14 kvar=0\nLoad.white.kw=-14 kvar=0"
    report = read_text(script).report
    assert report.max_loading == pytest.approx(np.sqrt(3) * 14e3 / 231 / 90, rel=0.03)
    assert "overloaded" in {notice.code for notice in report.warnings}


@pytest.mark.parametrize(
    ("script", "nominal_v", "base_v"),
    [(UNEARTHED, None, 230), (UNEARTHED, 130, 130 * np.sqrt(3)), (WELDER, 230, 230 * np.sqrt(3))],
    ids=["unearthed", "unearthed, with a nominal voltage", "earthed"],
)
def test_the_voltage_between_a_customers_phases_is_held(script, nominal_v, base_v):
    result = designed(read_text(script), 30, nominal_voltage_v=nominal_v)
    high_pu, low_pu = (volts_across(engine, "hut") / base_v for engine in corners(script, result))
    assert result.status == "secure"
    assert 0.95 <= low_pu < 0.96
    assert 1.04 < high_pu <= 1.05
    assert result.customers[0].export_limited_by.element == "b.2-3"


@pytest.mark.parametrize("script", [SPLIT_PHASE, HIGH_LEG], ids=["centre tap", "high leg"])
def test_the_base_across_a_240_volt_service_is_twice_a_legs(script):
    points = read_text(script).voltage_points
    between = points.is_between_phases
    assert points.base_v[between] == pytest.approx([120])
    assert points.base_multiple[between] == pytest.approx([2])


@pytest.mark.parametrize("kvas", ["15 15 15", "15 7.5 7.5"])
def test_each_half_of_a_centre_tapped_winding_has_half_the_rating(kvas):
    script = POLE.replace("15 15 15", kvas)
    result = designed(read_text(script), 20)
    most_a = max(abs(amps(engine, "transformer.can")[5]) for engine in corners(script, result))
    assert 0.95 < most_a / (15e3 / 240) <= 1


@pytest.mark.parametrize("nominal_v", [None, 132.8])
def test_an_unearthed_level_that_floats_off_centre_is_held_between_phases(nominal_v):
    spur = "New Line.spur bus1=b.1.2 bus2=c.1.2 phases=2 r1=1 x1=.1 r0=4 x0=.4 c1=400 c0=400"
    script = f"{UNEARTHED}{spur} length=0.2 normamps=90\nSet VoltageBases=[22 0.23]\nCalcV"
    network = read_text(script)
    assert abs(node_volts(network, network.model_load_kva)[network.node_names.index("b.3")]) > 160
    result = designed(network, 30, nominal_voltage_v=nominal_v)
    high_pu, low_pu = (volts_across(engine, "hut") / 230 for engine in corners(script, result))
    assert (result.status, result.warnings) == ("secure", [])
    assert 0.95 <= low_pu < 0.96 < 1.04 < high_pu <= 1.0501


def test_the_winding_that_a_customer_is_across_is_held_inside_a_delta():
    script = UNEARTHED.replace("315 315", "20 20").replace("length=350", "length=5")
    result = designed(read_text(script), 30)
    most_a = max(abs(amps(engine, "load.hut")[0]) for engine in corners(script, result))
    # The winding takes two thirds of the current, and the other two in series the rest.
    assert 0.95 < (2 / 3 * most_a) / (20e3 / 3 / 230) <= 1


def test_a_tertiary_winding_keeps_its_own_rating():
    script = POLE.replace("0.12 0.12]", "0.12 0.24]").replace("a.0.2]", "c.1.0]")
    conductors = read_text(script.replace("b.2 phases", "b.1 phases")).conductors
    assert conductors.rating_a[1:3] == pytest.approx([15e3 / 120, 15e3 / 240])


def in_format_1(network, halved):
    """Without the added rows and fields, and with the whole kVA in the conductors `halved`."""
    arrays = dict(np.load(io.BytesIO(dump_network(network))))
    document = json.loads(arrays["document"].tobytes()) | {"version": 1}
    own, phases = ~arrays.pop("is_return"), ~arrays.pop("point_is_between_phases")
    del arrays["point_base_multiple"]
    for name in ("line_codes", "unrated_lines", "doubtful_bases_v", "customer_bases_v"):
        del document["report"][name]
    for name in ("elements", "line_codes"):
        document[name] = document[name][: own.sum()]
    for name in ("point_nodes", "point_base_v", "point_serves_customers"):
        arrays[name] = arrays[name][phases]
    for part in ("data", "indices", "indptr"):
        arrays[f"amps_per_volt_{part}"] = getattr(network.conductors.amps_per_volt[own], part)
    arrays["rating_a"] = arrays["rating_a"][own]
    arrays["rating_a"][halved] *= 2
    arrays["document"] = np.frombuffer(json.dumps(document).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("script", "halved"),
    [
        (TERRACE, []),
        (FOUR_WIRE, []),
        (UNEARTHED, []),
        (SPLIT_PHASE, [1, 2]),
        (POLE + "Transformer.can.taps=[1.05 1 1] %imag=2", [1, 2]),
        (POLE.replace("15 15 15", "15 7.5 7.5"), []),
    ],
    ids=["three-wire", "four-wire", "unearthed", "split-phase", "tapped", "halves as such"],
)
def test_a_network_stored_in_format_1_gets_the_same_limits(script, halved):
    network = read_text(script)
    stored = in_format_1(network, halved)
    assert (stored_version(stored), stored_version(dump_network(network))) == (1, FORMAT_VERSION)
    assert_same_network(load_network(stored), network)
