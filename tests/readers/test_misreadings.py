"""Models that are easily read as another network than the one meant, beside OpenDSS's answer."""

import numpy as np
import pytest

from tests.readers.models import (
    CODES,
    HEAD,
    SPLIT_PHASE,
    TAIL,
    VILLAGE,
    read_text,
    refusal,
    village_with,
    warnings_of,
)
from tests.readers.promise import amps, corners, designed, solved, volts_across
from tests.readers.references import node_volts

MILL = "bus1=end.1 phases=1 kv=0.23 kw=4.5 kvar=1"


@pytest.mark.parametrize(("kv", "warned"), [("", True), ("kv=0.4", False)])
def test_the_report_draws_the_stated_power_whatever_a_loads_kv(kv, warned):
    heavy = VILLAGE.replace("kw=2 ", "kw=21 ")
    network = read_text(heavy.replace("kv=0.23 kw=21", f"{kv} kw=21"))
    engine, report = solved(heavy), network.report
    assert report.max_loading == pytest.approx(abs(amps(engine, "line.spur")[0]) / 80, abs=1e-3)
    assert report.v_min_pu == pytest.approx(volts_across(engine, "cottage") / 230.94, abs=1e-4)
    assert "line.spur" in warnings_of(network)["overloaded"]
    assert ("customer_voltage_mismatch" in warnings_of(network)) == warned


@pytest.mark.parametrize(
    "commands",
    [
        "Set %growth=4\nSet Year=12",
        "Set Year=6 LoadMult=0.7\nLoad.mill.status=fixed\nLoad.bakery.conn=delta",
        "New GrowthShape.g npts=2 year=[1 3] mult=[1.1 1.2]\nLoad.mill.growth=g\nSet Year=5",
        "Load.mill.model=6\nSet LoadMult=1.5",
    ],
)
def test_loads_start_at_the_power_that_opendss_draws(commands):
    script = VILLAGE + commands
    network, engine = read_text(script), solved(VILLAGE)
    engine(f"{commands}\nsolve")
    for name, kva in zip(network.customer_ids, network.model_load_kva, strict=True):
        engine.Circuit.SetActiveElement(f"load.{name}")
        assert kva == pytest.approx(np.array(engine.CktElement.Powers()).view(complex).sum(), 1e-4)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (VILLAGE.replace("xhl=4", "xhl=0"), "line 4: transformer.kiosk has xhl=0"),
        (village_with("Transformer.kiosk.x12=0.0"), "700 %"),
        (SPLIT_PHASE.replace("xht=2", "xht=0"), "xht=0"),
        (SPLIT_PHASE.replace("xlt=1.3", "xlt=0"), "xlt=0"),
    ],
    ids=["xhl", "x12", "xht", "xlt"],
)
def test_a_reactance_of_zero_is_refused(script, words):
    assert words in refusal(read_text, script)


def test_reactances_to_a_third_winding_matter_only_where_there_is_one():
    assert not warnings_of(read_text(VILLAGE.replace("xhl=4", "xhl=4 xht=0 xlt=0")))
    left_out = read_text(SPLIT_PHASE.replace(" xht=2 xlt=1.3", ""))
    assert "third winding of transformer.can" in warnings_of(left_out)["defaults_used"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("r0=1.2 x0=0.09", "r0=4.8 x0=0.36", "r0 and x0 of linecode.drop"),
        ("phases=1 linecode=drop", "linecode=main phases=1", "r0 and x0 of linecode.main"),
        (
            "linecode=drop length=25 units=m",
            "r1=.03 x1=.002 r0=.1 x0=.002 normamps=80",
            "line.spur",
        ),
        ("Solve", "Set NormVMinPu=0.97", "normvminpu (set v_min_pu"),
        ("kw=4.5", "kw=4.5 vminnorm=0.96", "vminnorm of load.mill"),
        ("xhl=4", "xhl=4 normhkva=150", "normhkva of transformer.kiosk"),
        ("xhl=4", "xhl=4 normhkva=220", None),
        ("Solve", "Set NormVMaxPu=1.1", None),
    ],
)
def test_a_figure_without_effect_is_warned_of(old, new, words):
    warning = warnings_of(read_text(VILLAGE.replace(old, new))).get("figures_ignored")
    assert words in warning if words else warning is None


@pytest.mark.parametrize(
    ("script", "bases", "base_v", "warned"),
    [
        (SPLIT_PHASE, "0.22", 120, True),
        (SPLIT_PHASE, "0.24 0.22", 120, True),
        (SPLIT_PHASE, "0.208", 120.09, False),
        (SPLIT_PHASE.replace("0.12 0.12]", "0.127 0.127]"), "0.208", 127, True),
    ],
    ids=["220 V", "220 and 240 V", "208 V", "127 V legs"],
)
def test_a_split_phase_service_takes_no_base_meant_for_three_phases(script, bases, base_v, warned):
    network = read_text(f"{script}Set VoltageBases=[12.47 {bases}]\nCalcV")
    assert network.report.voltage_levels[-1].base_v == base_v
    assert ("voltage_bases_replaced" in warnings_of(network)) == warned


def test_a_base_is_warned_of_only_where_customers_are():
    assert not warnings_of(read_text(VILLAGE.replace("Bases=[11 0.4]", "Bases=[0.4]")))


@pytest.mark.parametrize(
    ("load", "unit", "differs"),
    [
        ("bus1=end.1.3 phases=1 conn=delta kv=0.4", "bus1=end.1.3 phases=2 kv=0.4", True),
        ("bus1=end.1.3 phases=2 kv=0.4", "bus1=end.1.3 phases=1 kv=0.4", True),
        ("bus1=end.1.3 phases=1 conn=delta kv=0.4", "bus1=end.3.1 phases=1 kv=0.4", False),
        ("bus1=end kv=0.4", "bus1=end conn=delta kv=0.4", False),
    ],
)
def test_a_unit_wired_otherwise_than_its_load_is_warned_of(load, unit, differs):
    script = VILLAGE.replace(MILL, f"{load} kw=4") + f"New Generator.g {unit} kw=0"
    assert ("generator_phases_differ" in warnings_of(read_text(script))) == differs


@pytest.mark.parametrize(
    "lines",
    [
        "New Line.l bus1=board.1.2.3.0 bus2=end.1.2.3.4 phases=4 normamps=90 length=1 "
        "rmatrix=[.2|0 .2|0 0 .2|0 0 0 .3] xmatrix=[.02|0 .02|0 0 .02|0 0 0 .02] "
        "cmatrix=[0|0 0|0 0 0|0 0 0 0]",
        "New Line.p bus1=board.1 bus2=end.1 linecode=drop length=0.1\n"
        "New Line.n bus1=board.0 bus2=pole.4 linecode=drop length=0.05\n"
        "New Line.l bus1=pole.4 bus2=end.4 linecode=drop length=0.05",
    ],
    ids=["in the cable", "as lines of its own"],
)
def test_a_neutral_with_no_coupling_to_the_phases_carries_the_return(lines):
    script = f"{HEAD}{CODES}{lines}\nNew Load.hut bus1=end.1.4 phases=1 kv=0.23 kw=3 kvar=0\n{TAIL}"
    network = read_text(script)
    volts = dict(zip(network.node_names, node_volts(network, network.model_load_kva), strict=False))
    expected_v = volts_across(solved(script), "hut")
    assert abs(volts["end.1"] - volts["end.4"]) == pytest.approx(expected_v, abs=1e-4)
    result = designed(network, 30)
    high_pu, low_pu = (volts_across(engine, "hut") / 230.94 for engine in corners(script, result))
    assert 0.95 <= low_pu < 0.96 < 1.04 < high_pu <= 1.05
    assert "neutral_bypassed" in warnings_of(read_text(script.replace("end.1.4 ph", "end.1 ph")))


def street(r0_per_r1, span_m=10):
    """A main of one span for each ratio, with a house at every tenth pole."""
    lines = [HEAD]
    for k, ratio in enumerate(r0_per_r1, start=1):
        lines.append(
            f"New Line.s{k} bus1={f'p{k - 1}' if k > 1 else 'board'} bus2=p{k} r1=0.3 x1=0.08 "
            f"r0={0.3 * ratio} x0=0.3 normamps=200 length={span_m / 1000}"
        )
        if k % 10 == 0:
            lines.append(f"New Load.h{k} bus1=p{k}.{k % 3 + 1} phases=1 kv=0.23 kw=0.1")
    return "\n".join([*lines, TAIL])


@pytest.mark.parametrize(
    ("ratios", "missing", "suspect"),
    [
        ([1] * 50 + [500] + [1] * 49, "in 99 low-voltage lines", "line.s51."),
        ([1] * 99 + [8], "in 99 low-voltage lines", "line.s100."),
        ([4] * 99 + [1], "line.s100.", None),
        ([4] * 99 + [500], None, "line.s100."),
        ([1] * 30 + [4] * 70, "in 30 low-voltage lines", None),
        ([4] * 80 + [1] * 20, None, None),
    ],
    ids=["one wild", "one right", "one wrong", "one wild alone", "the main", "the last spurs"],
)
def test_an_odd_line_hides_no_missing_neutral_and_is_named(ratios, missing, suspect):
    warnings = warnings_of(read_text(street(ratios)))
    for code, words in (("neutral_missing", missing), ("suspect_zero_sequence", suspect)):
        assert words in warnings[code] if words else code not in warnings


def test_an_odd_line_hides_no_slip_of_units():
    script = street([4] * 100, span_m=0.01) + "Line.s7.length=0.1"
    assert "kilometres given as metres" in warnings_of(read_text(script))["suspect_units"]
