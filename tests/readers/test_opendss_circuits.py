"""Circuits of every kind, against OpenDSS's own solution and against physics."""

import numpy as np
import pytest

from solver_core.formats.case import NetworkSettings
from solver_core.network.model import EARTH
from solver_core.network.ports import factorise
from solver_core.readers.load_flow import point_volts
from solver_core.readers.opendss.engine import new_engine
from tests.readers.models import (
    CODES,
    FOUR_WIRE,
    SPLIT_PHASE,
    VILLAGE,
    WIRES,
    read_here,
    read_text,
    refusal,
    village_with,
    warnings_of,
    write,
)
from tests.readers.references import gaps_from_opendss, node_volts

REGULATOR = """\
New Transformer.boost phases=1 buses=[end.3 hill.3] kvs=[0.23 0.23] kvas=[50 50] xhl=0.1
New RegControl.boost transformer=boost winding=2 vreg=122 band=1 ptratio=2
New Load.hill bus1=hill.3 phases=1 kv=0.23 kw=8
"""
TIE = "New Line.tie bus1=board bus2=end linecode=main length=0.3 units=km\n"
MATRICES = "rmatrix=[0.5 | 0.1 0.5 | 0.1 0.1 0.5] xmatrix=[0.3 | 0.1 0.3 | 0.1 0.1 0.3]"
SEQUENCES = "r1=0.32 x1=0.075 r0=1.1 x0=0.3 c1=0 c0=0"
CIRCUITS = {
    "three-wire": VILLAGE,
    "four-wire": FOUR_WIRE,
    "split-phase": SPLIT_PHASE,
    "neutral earthed at a load": FOUR_WIRE + "New Reactor.rod phases=1 bus1=yard.4 r=9 x=0\n",
    "neutral numbered 7": FOUR_WIRE.replace(".4 ", ".7 ")
    .replace(".4]", ".7]")
    .replace("0.7]", "0.4]", 2),
    "delta loads": village_with(
        "New Load.welder bus1=end.1.3 phases=1 conn=delta kv=0.4 kw=7\n"
        "New Load.pump bus1=end conn=delta kv=0.4 kw=11\n"
        "New Load.kiln bus1=corner.2.3.1 phases=2 conn=delta kv=0.4 kw=9"
    ),
    "two phases": village_with("New Load.oven bus1=end.1.3 phases=2 kv=0.4 kw=10"),
    "meshed": village_with(TIE),
    "open tie": village_with(TIE + "Open Line.tie 2"),
    "two sources": village_with(
        "New Vsource.far bus1=end basekv=0.4 pu=1.01 angle=-30 mvasc3=2 mvasc1=2"
    ),
    "reversed rotation": village_with("Vsource.source.sequence=negative"),
    "capacitors": village_with(
        "New Capacitor.star bus1=end kv=0.4 kvar=15\n"
        "New Capacitor.ring bus1=corner conn=delta kv=0.4 kvar=9\n"
        "New Capacitor.floating bus1=board bus2=board.4.4.4 kv=0.4 kvar=9"
    ),
    "reactors": village_with(
        "New Reactor.shunt bus1=end kv=0.4 kvar=5\n"
        "New Reactor.series bus1=end bus2=shed r=0.01 x=0.05\n"
        "New Load.shed bus1=shed kv=0.4 kw=3"
    ),
    "regulator": village_with(REGULATOR),
    "off-nominal tap": village_with("Transformer.kiosk.wdg=1 tap=(1 0.025 -)"),
}


@pytest.mark.parametrize("source_pu", [None, 0.98])
@pytest.mark.parametrize("kind", CIRCUITS)
def test_the_power_flow_matches_opendss(tmp_path, kind, source_pu):
    master = write(tmp_path, {"Master.dss": CIRCUITS[kind]}) / "Master.dss"
    gap_pu, gap_a = gaps_from_opendss(master, read_here(master), source_pu=source_pu)
    assert gap_pu < 1e-6
    assert gap_a < 1e-3


@pytest.mark.parametrize(
    ("control", "afterwards", "loops"),
    [
        ("Fuse.f MonitoredObj=Line.tie RatedCurrent=200", "", 0),
        ("SwtControl.s SwitchedObj=Line.tie SwitchedTerm=1", "", 0),
        ("Relay.r MonitoredObj=Line.tie", "", 0),
        ("Recloser.r MonitoredObj=Line.tie PhaseTrip=500 GroundTrip=500", "", 0),
        ("Fuse.f MonitoredObj=Line.tie RatedCurrent=200", "Set mode=snapshot", 1),
        ("Fuse.f MonitoredObj=Line.tie RatedCurrent=200", "Reset", 1),
    ],
)
def test_a_tie_with_a_control_is_as_opendss_leaves_it(tmp_path, control, afterwards, loops):
    script = village_with(f"{TIE}New {control}\nOpen Line.tie 1\n{afterwards}")
    master = write(tmp_path, {"Master.dss": script}) / "Master.dss"
    network = read_here(master)
    assert network.report.loops == loops
    assert gaps_from_opendss(master, network)[0] < 1e-6
    assert ("switches_reclosed" in warnings_of(network)) == bool(loops)


def test_a_generators_power_is_what_opendss_solves_with():
    network = read_text(
        village_with(
            "New Generator.wheel bus1=end.3 phases=1 kv=0.23 kw=6 pf=1\n"
            "New Generator.diesel bus1=board kv=0.4 kw=10 pf=1 status=fixed\nSet GenMult=0.5"
        )
    )
    # The report's voltages are OpenDSS's own.
    ours_v = point_volts(network, node_volts(network, network.model_load_kva))
    ours_pu = (ours_v / network.voltage_points.base_v)[network.voltage_points.serves_customers]
    reported_pu = network.report.v_min_pu, network.report.v_max_pu
    assert (ours_pu.min(), ours_pu.max()) == pytest.approx(reported_pu, abs=1e-5)
    assert network.report.generation_kw == 13


@pytest.mark.parametrize("build", ["geometry=pole", "spacing=arm wires=[thick thick thick thin]"])
def test_a_thinner_neutral_keeps_its_own_rating(build):
    span = f"New Line.span bus1=end.1.2.3.0 bus2=far.1.2.3.4 {build} length=50 units=m"
    conductors = read_text(village_with(WIRES + span)).conductors
    ratings_a = conductors.rating_a[np.equal(conductors.elements, "line.span")]
    assert ratings_a.tolist() == [250, 250, 250, 110, 250]


def test_a_load_that_bypasses_its_neutral_is_warned_of():
    assert "neutral_bypassed" not in warnings_of(read_text(FOUR_WIRE))
    warning = warnings_of(read_text(FOUR_WIRE.replace("yard.1.4", "yard.1")))["neutral_bypassed"]
    assert warning.endswith(": house.")


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        (f"{MATRICES} nphases=3", "has lost its impedance"),
        (f"{MATRICES} c1=0", "has lost its impedance"),
        (f"{SEQUENCES} cmatrix=[9 | 0 9 | 0 0 9]", "has lost its impedance"),
        (MATRICES.replace(" | 0.1 0.1 0.5", ""), "has 3 conductors, but its rmatrix is for 2"),
        (MATRICES.replace("0.5]", "0.5 | 0.1 0.1 0.1 0.5]"), "its rmatrix is for 4"),
        ("rmatrix=[0.5 0.1 0.1 | 0.5 0.1 | 0.5]", "must give its lower triangle"),
    ],
)
def test_an_impedance_that_opendss_would_not_use_is_refused(figures, words):
    script = VILLAGE.replace(SEQUENCES, figures)
    message = refusal(read_text, script)
    assert message.startswith("Master.dss, line 5: ")
    assert words in message
    engine = new_engine()
    engine(script)
    engine.LineCodes.Name("main")
    last_r = engine.LineCodes.Rmatrix()[-1]
    assert last_r < 0.1 or "for 4" in words  # not the 0.5 or 0.58 ohms that were meant


def test_a_line_that_loses_its_codes_matrix_is_refused():
    script = VILLAGE.replace(SEQUENCES, MATRICES)
    assert not read_text(script).report.warnings
    lost = script.replace("length=90 units=m", "length=0.09 units=km c1=0")
    assert "line 8: line.lane has lost its impedance" in refusal(read_text, lost)


def test_opendss_s_default_figures_may_be_stated():
    stated = VILLAGE.replace(SEQUENCES, "r1=0.058 x1=0.1206 r0=0.1784 x0=0.4047")
    assert not read_text(stated).report.warnings


def test_a_loads_rneut_earths_nothing_just_as_in_opendss(tmp_path):
    master = write(tmp_path, {"Master.dss": FOUR_WIRE + "Load.house.rneut=30"}) / "Master.dss"
    assert gaps_from_opendss(master, read_here(master))[0] < 1e-6


def test_one_load_on_one_line_obeys_ohms_law():
    network = read_text(
        "New Circuit.c phases=1 bus1=a.1 basekv=0.23 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7\n"
        "New Line.l phases=1 bus1=a.1 bus2=b.1 rmatrix=[0.5] xmatrix=[0] cmatrix=[0] normamps=40\n"
        "New Load.h phases=1 bus1=b.1 kv=0.23 kw=4.4 kvar=0"
    )
    # 220 V at 20 A is 4.4 kW, and 20 A through 0.5 ohms drops 10 V.
    assert network.report.v_min_pu == pytest.approx(220 / 230, abs=1e-5)
    assert network.report.max_loading == pytest.approx(20 / 40, abs=1e-4)
    exporting_v = point_volts(network, node_volts(network, np.array([-4.8 + 0j])))
    assert exporting_v.max() == pytest.approx(240, abs=1e-3)


def test_the_report_counts_and_gives_levels():
    report = read_text(VILLAGE).report
    assert (report.customers, report.buses, report.lines, report.transformers) == (3, 5, 3, 1)
    assert (report.load_kw, report.loops, report.warnings) == (24.5, 0, [])
    levels = [(level.base_v, level.buses, level.customers) for level in report.voltage_levels]
    assert levels == [(6350.85, 1, 0), (230.94, 4, 3)]
    assert report.customer_bases_v == [230.94]
    assert 0.98 < report.v_min_pu < report.v_max_pu < 1.02
    assert read_text(CIRCUITS["meshed"]).report.loops == 1
    assert read_text(CIRCUITS["open tie"]).report.loops == 0


def test_the_report_follows_the_settings():
    plain = read_text(VILLAGE).report
    assert read_text(VILLAGE, source_pu=0.92).report.v_max_pu < 0.92
    assert (
        read_text(VILLAGE, line_ratings_a={"MAIN": 24}).report.max_loading > 1 > plain.max_loading
    )
    rebased = read_text(VILLAGE, nominal_voltage_v=240).report
    assert rebased.v_min_pu * 240 == pytest.approx(plain.v_min_pu * 230.94, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"line_ratings_a": {"mian": 99}}, ": mian."), ({"nominal_voltage_v": 400}, "at 231 V")],
)
def test_settings_that_a_design_would_refuse_are_warned_of(settings, words):
    network = read_text(VILLAGE, **settings)
    assert words in warnings_of(network)["settings_mismatch"]
    assert refusal(factorise, network, NetworkSettings(**settings))
    assert not warnings_of(read_text(VILLAGE, nominal_voltage_v=240, line_ratings_a={"Main": 99}))


def test_only_the_customers_level_is_limited():
    points = read_text(VILLAGE).voltage_points
    np.testing.assert_array_equal(points.serves_customers, points.base_v < 1000)


@pytest.mark.parametrize(("kind", "number"), [("four-wire", "4"), ("neutral numbered 7", "7")])
def test_voltage_is_against_the_neutral_and_the_neutral_is_rated(kind, number):
    network = read_text(CIRCUITS[kind])
    points = network.voltage_points
    references = {network.node_names[node] for node in points.nodes[points.serves_customers, 1]}
    assert references == {f"board.{number}", f"yard.{number}"}
    assert set(points.nodes[~points.serves_customers, 1]) == {EARTH}
    assert network.conductors.elements.count("line.track") == 5  # with the return through earth


def test_a_transformer_is_rated_per_phase_at_its_rated_voltage():
    conductors = read_text(VILLAGE).conductors
    ratings_a = conductors.rating_a[np.equal(conductors.elements, "transformer.kiosk")]
    np.testing.assert_allclose(ratings_a, np.repeat([200 / 11, 200 / 0.4], 3) / np.sqrt(3))


@pytest.mark.parametrize(
    ("bases", "base_v", "code"),
    [
        ("Set VoltageBases=[11 0.415]\nCalcV", 239.6, None),
        ("Set VoltageBases=[11 0.415]", 239.6, None),
        ("", 230.94, "voltage_bases_assumed"),
        ("CalcV", 230.94, "voltage_bases_assumed"),
        ("Set VoltageBases=[11]\nCalcV", 230.94, "voltage_bases_replaced"),
        ("Set VoltageBases=[11 0.23]\nCalcV", 230.94, "voltage_bases_replaced"),
    ],
)
def test_a_voltage_base_is_the_models_only_where_it_fits(bases, base_v, code):
    network = read_text(VILLAGE[: VILLAGE.index("Set VoltageBases")] + bases)
    assert network.report.voltage_levels[-1].base_v == base_v
    assert list(warnings_of(network)) == ([code] if code else [])


def test_regulators_stay_where_the_model_solves_them():
    solved, unsolved = (
        read_text(village_with(REGULATOR).replace("Solve", s)) for s in ("Solve", "")
    )
    hill = solved.node_names.index("hill.3")
    assert abs(node_volts(solved, solved.model_load_kva)[hill]) == pytest.approx(244, abs=1.5)
    assert abs(node_volts(unsolved, solved.model_load_kva)[hill]) < 236
    assert "regcontrol.boost" in warnings_of(solved)["controls_not_modelled"]
    assert "controls_never_solved" in set(warnings_of(unsolved)) - set(warnings_of(solved))


def test_generators_and_batteries_join_the_load_at_their_connection():
    network = read_text(
        village_with(
            "New PVSystem.roof bus1=end.1 phases=1 kv=0.23 kva=5 pmpp=3 irradiance=1\n"
            "New Storage.cell bus1=cottage.2 phases=1 kv=0.23 kwrated=5 kva=5 %stored=50\n"
            "~ state=charging %charge=40\n"
            "New Generator.wheel bus1=end.3 phases=1 kv=0.23 kw=6 pf=1\n"
            "New Generator.mill bus1=board kv=0.4 kw=1 pf=1\n"
            "New Generator.off bus1=board kv=0.4 kw=50 enabled=no"
        )
    )
    load_kw = dict(zip(network.customer_ids, network.model_load_kva.real, strict=True))
    assert load_kw == pytest.approx(
        {"bakery": 18, "mill": 4.5 - 3, "cottage": 2 + 2, "wheel": -6, "generator.mill": -1}
    )


@pytest.mark.parametrize(
    "cut",
    ["Open Line.spur 1", "Open Line.spur term=2", "Disable Line.spur", "Line.spur.bus1=lost.2"],
)
def test_a_customer_with_no_supply_keeps_its_id_and_has_no_port(cut):
    network = read_text(village_with(cut))
    assert network.customer_ids == ("bakery", "mill", "cottage")
    assert network.report.customers_without_supply == ["cottage"]
    assert 2 not in network.ports.customer
    assert "cottage" in warnings_of(network)["islands"]


def test_a_phase_that_is_open_is_dead_though_its_neighbours_induce_a_voltage():
    network = read_text(village_with("LineCode.main.c1=300\nOpen Line.street 1 2"))
    watched = {network.node_names[node] for node in network.voltage_points.nodes[:, 0]}
    assert {"end.1", "end.3"} <= watched
    assert not {"corner.2", "end.2", "cottage.2"} & watched
    assert network.report.customers_without_supply == ["cottage"]
    assert "bakery" in warnings_of(network)["missing_phases"]


def test_ratings_count_only_where_the_model_or_the_settings_give_them():
    unrated = VILLAGE.replace(" normamps=240", "")
    assert "2 lines: 400 A" in warnings_of(read_text(unrated))["unrated_lines"]
    assert not warnings_of(read_text(unrated, line_ratings_a={"Main": 240}))
    assert not warnings_of(read_text(VILLAGE.replace("normamps=240", "normamps=400")))
    overwritten = unrated.replace(
        "linecode=main length=150", "normamps=90 linecode=main length=150"
    )
    assert "2 lines" in warnings_of(read_text(overwritten))["unrated_lines"]
    unlimited = read_text(village_with("Line.spur.normamps=0"))
    assert "no thermal limit" in warnings_of(unlimited)["unrated_lines"]
    assert np.isinf(unlimited.conductors.rating_a).sum() == 1


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        ("kvas=[200 200]", "kvas=[200000 200000]", "suspect_units", "VA given as kVA"),
        ("kvas=[200 200]", "kvas=[0.2 0.2]", "suspect_units", "MVA given as kVA"),
        ("kw=4.5", "kw=4500", "suspect_units", "load.mill"),
        ("length=150 units=m", "length=150", "suspect_units", "line.street"),
        ("normamps=240", "normamps=0.24", "suspect_units", "kiloamperes"),
        (" kvas=[200 200]", "", "defaults_used", "the kVA of transformer.kiosk"),
        ("linecode=main length=90", "length=90", "defaults_used", "resistance of line.lane"),
        (
            "linecode=main length=90 units=m",
            "linecode=main",
            "defaults_used",
            "length of line.lane",
        ),
        (" %loadloss=0.4", "", "defaults_used", "the resistance of transformer.kiosk"),
        (" xhl=4", "", "defaults_used", "the reactance of transformer.kiosk"),
        (" mvasc3=80 mvasc1=60", "", "defaults_used", "the impedance of vsource.source"),
        ("r1=0.32 ", "", "defaults_used", "the resistance of linecode.main"),
        ("units=m\n", "units=mm\n", "suspect_units", "kilometres given as metres"),
        ("bus1=end.1 ", "bus1=end.1.2.3 ", "phases_assumed", "load.mill"),
        ("Solve", "BatchEdit Load.^mil$ kw=1", "unknown_targets", "Load.^mil$"),
        (
            "Solve",
            "New Generator.hydro bus1=end kv=0.4 kw=6 model=3",
            "voltage_control_not_modelled",
            "generator.hydro",
        ),
        ("end.1 phases=1", "end.1", "phases_assumed", "load.mill"),
        ("linecode=drop", "linecode=main", "phases_assumed", "line.spur"),
        ("kw=4.5", "kw=4.5 rneut=5", "neutral_earthing_ignored", "load.mill"),
        (" r0=1.1 x0=0.3", "", "zero_sequence_assumed", "linecode.main"),
        ("bus1=end.1", "bus1=sourcebus.1", "customer_voltage_mismatch", "load.mill"),
        ("pu=1.02", "pu=1.15", "high_voltage", "board"),
        ("kw=4.5", "kw=70", "overloaded", "line.street"),
        (
            "Solve",
            "Edit Line.stret length=1",
            "unknown_targets",
            "line.stret (Master.dss, line 15)",
        ),
        ("Solve", "Disable Line.stret", "unknown_targets", "line.stret"),
        ("Solve", "New Fault.f bus1=end.1 r=50", "fault_in_service", "fault.f"),
    ],
)
def test_a_likely_slip_is_warned_of(old, new, code, words):
    assert old in VILLAGE
    assert words in warnings_of(read_text(VILLAGE.replace(old, new)))[code]


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (VILLAGE.replace(" basekv=11", ""), ["line 4", "115 kV", "customers see about 2,4"]),
        (VILLAGE.replace("basekv=11", "basekv=11000"), ["line 3", "volts given as kV"]),
        (VILLAGE.replace("kvs=[11 0.4]", "kvs=[11 400]"), ["load.bakery", "rated 231 V"]),
        (VILLAGE.replace("kvs=[11 0.4]", "kvs=[0.4 11]"), ["transformer.kiosk is built for 400"]),
        (village_with("Load.mill.bus1=end.1.4"), ["line 11", "load.mill", "node end.4"]),
        (village_with("New Isource.i bus1=end amps=5"), ["line 13", "isource.i"]),
        (village_with("New IndMach012.m bus1=end kv=0.4 kw=5"), ["indmach012.m"]),
        (village_with("Set DefaultBaseFrequency=60"), ["50 Hz", "60 Hz"]),
        (village_with("Disable Transformer.kiosk"), ["no customer is connected"]),
        (village_with("Disable Load.*"), ["no loads"]),
        (village_with("Line.lane.length=0"), ["line 8", "line.lane has no impedance"]),
        (CODES, ["no loads"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_model_that_would_mislead_is_refused(script, words):
    message = refusal(read_text, script)
    assert message.startswith("Master.dss")
    assert all(word.lower() in message.lower() for word in words), message
