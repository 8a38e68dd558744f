"""pandapower networks of our own making, against pandapower's power flows."""

import json
from copy import deepcopy
from functools import cache

import numpy as np
import pytest

from tests.readers.models import assert_same_network, read_here, refusal, warnings_of, write, zipped
from tests.readers.references import gap_from_pandapower

pp = pytest.importorskip("pandapower")
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("empty_net_made_once")]

ZERO_SEQUENCE = {"r0_ohm_per_km": 1.0, "x0_ohm_per_km": 0.33, "c0_nf_per_km": 120}


def add_cable(net, start, end, km, **options):
    return pp.create_line_from_parameters(
        net, start, end, km, 0.32, 0.08, 250, 0.2, **(ZERO_SEQUENCE | options)
    )


@pytest.fixture
def net():
    return deepcopy(street())


@cache
def street():
    net = pp.create_empty_network()
    for name, kv in (("grid", 20), ("board", 0.4), ("corner", 0.4), ("end", 0.4)):
        pp.create_bus(net, kv, name=name, geodata=(kv, len(name)))
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=60, rx_max=0.3, x0x_max=1.5, r0x0_max=0.2)
    pp.create_transformer_from_parameters(
        *(net, 0, 1, 0.25, 20, 0.41, 1.3, 4, 0.6, 0.3),
        name="kiosk",
        shift_degree=150,
        vector_group="Dyn",
        vk0_percent=3.6,
        vkr0_percent=1.1,
        mag0_percent=900,
        mag0_rx=0.1,
        si0_hv_partial=0.8,
        tap_side="hv",
        tap_neutral=0,
        tap_pos=1,
        tap_step_percent=2.5,
        tap_changer_type="Ratio",
    )
    add_cable(net, 1, 2, 0.2, name="street", parallel=2, df=0.8)
    add_cable(net, 2, 3, 0.15, name="lane")
    pp.create_load(net, 2, 0.03, 0.01, name="Bakery", scaling=0.5)
    return net


@pytest.fixture
def read(tmp_path):
    def read(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return read_here(tmp_path / "net.json")

    return read


def add_unbalance(net):
    pp.create_asymmetric_load(net, 3, p_b_mw=0.009, q_b_mvar=0.002, name="cottage")
    pp.create_asymmetric_load(net, 2, p_a_mw=0.006, name="welder", type="delta")
    pp.create_asymmetric_sgen(net, 3, p_c_mw=0.005, name="roof")


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
def test_unbalanced_flow_matches_runpp_3ph(net, read, group):
    net.trafo[["vector_group", "shift_degree"]] = [group, 0.0 if group == "YNyn" else 150.0]
    add_unbalance(net)
    network = read(net)
    assert gap_from_pandapower(net, network, unbalanced=True) < 1e-5
    assert network.customer_ids == ("bakery", "cottage", "welder", "roof")
    assert not network.report.warnings


@pytest.mark.parametrize(
    ("group", "earthing_ohm"), [("Yyn", 0), ("Yyn", 0.1), ("ZNyn", 20), ("YNyn", 20)]
)
def test_zero_sequence_impedance_matches_an_earth_fault(net, read, group, earthing_ohm):
    """`runpp_3ph` refuses most of these, but `calc_sc` has them all."""
    from pandapower.shortcircuit import calc_sc

    net.trafo[["vector_group", "shift_degree", "tap_pos"]] = [group, 0.0, 0.0]
    net.trafo["xn_ohm"] = earthing_ohm
    if group == "YNyn":
        # pandapower refers the earthing by the buses' ratio, and shares it out like the leakage.
        net.trafo[["vn_lv_kv", "si0_hv_partial"]] = [0.4, 0.9999]
    net.ext_grid[["s_sc_min_mva", "rx_min", "x0x_min", "r0x0_min"]] = [60 / 1.1, 0.3, 1.5, 0.2]
    net.line["endtemp_degree"] = 20.0
    network = read(net)
    board = [network.node_names.index(f"board.{phase}") for phase in (1, 2, 3)]
    ohms = np.linalg.inv(network.admittance_s.toarray())[board[0], board].sum()
    calc_sc(net, fault="1ph", case="min")
    expected = complex(*net.res_bus_sc.loc[1, ["rk0_ohm", "xk0_ohm"]])
    assert ohms == pytest.approx(expected, rel=2e-3)


def test_a_zigzags_impedance_does_not_depend_on_the_nets_base_power(net, read):
    net.trafo["vector_group"] = "Yzn5"
    expected = read(net).admittance_s.toarray()
    net.sn_mva = 100
    np.testing.assert_allclose(read(net).admittance_s.toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("column", ["changer_type", "side", "neutral", "step_percent"])
def test_a_tap_that_pandapower_ignores_is_warned_of(net, read, column):
    tapped_pu = read(net).report.v_min_pu
    net.trafo.loc[0, f"tap_{column}"] = None
    network = read(net)
    assert gap_from_pandapower(net, network, unbalanced=False) < 1e-6
    assert network.report.v_min_pu > tapped_pu + 0.02
    assert "transformer.kiosk" in warnings_of(network)["taps_ignored"]


def test_a_customer_scaled_to_nothing_stays_on_its_phase(net, read):
    pp.create_asymmetric_sgen(net, 3, p_c_mw=0.005, name="roof", scaling=0)
    network = read(net)
    [node] = network.ports.nodes[network.ports.customer == 1, 0]
    assert (network.node_names[node], network.model_load_kva[1]) == ("end.3", 0)


def test_buses_of_unlike_voltage_may_be_joined_only_by_a_transformer(net, read):
    pp.create_switch(net, 3, pp.create_bus(net, 0.23), "b")
    net.bus.loc[1, "vn_kv"] = 0.416
    message = refusal(read, net)
    assert "line 0 (street): joins buses of 0.416 and 0.4 kV" in message
    assert "switch 0: joins buses of 0.4 and 0.23 kV" in message


def with_switches(net):
    joined, behind, cut_off = (pp.create_bus(net, 0.4, name=name) for name in "xyz")
    pp.create_switch(net, 3, joined, "b")
    pp.create_switch(net, joined, behind, "b", z_ohm=0.05)
    pp.create_switch(net, 3, cut_off, "b", closed=False)
    pp.create_switch(net, 3, add_cable(net, 1, 3, 0.1), "l", closed=False)
    pp.create_load(net, behind, 0.02, name="far")


def with_generation(net):
    pp.create_sgen(net, 2, 0.01, name="roof")
    pp.create_storage(net, 3, -0.004, 0.01, name="cell")
    pp.create_gen(net, 3, 0.01, vm_pu=1.01, name="diesel")


def with_other_loads(net):
    pp.create_shunt(net, 3, q_mvar=-0.01, p_mw=0.001)
    pp.create_ward(net, 3, 0.004, 0.001, 0.003, 0.001, name="estate")
    pp.create_motor(net, 2, 0.01, 0.85, efficiency_percent=90, name="pump")


def with_things_out_of_service(net):
    add_cable(net, 1, 3, 0.1, in_service=False)
    add_cable(net, 3, pp.create_bus(net, 0.4, name="gone", in_service=False), 0.4)
    pp.create_load(net, 3, 0.5, in_service=False)


def with_three_windings(net):
    high, low = pp.create_bus(net, 110, name="high"), pp.create_bus(net, 10, name="low")
    net.ext_grid["bus"] = high
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_load(net, low, 9, 2, name="works")


def with_second_source(net):
    pp.create_ext_grid(net, 3, 1.0, va_degree=-150)


@pytest.mark.parametrize(
    "change",
    [
        with_switches,
        with_generation,
        with_other_loads,
        with_things_out_of_service,
        with_three_windings,
        with_second_source,
    ],
)
def test_balanced_flow_matches_runpp(net, read, change):
    change(net)
    network = read(net)
    assert gap_from_pandapower(net, network, unbalanced=False) < 1e-6
    assert "islands" not in warnings_of(network) or change is with_switches


def test_loading_matches_runpp(net, read):
    pp.create_load(net, 3, 0.05, name="hall")
    for lane_ka, table in ((0.2, "res_line"), (2.0, "res_trafo")):
        net.line["max_i_ka"] = lane_ka
        pp.runpp(net, numba=False)
        expected = net[table].loading_percent.max() / 100
        assert read(net).report.max_loading == pytest.approx(expected, abs=1e-3)


def test_missing_zero_sequence_is_filled_in_as_the_warning_says(net, read):
    add_unbalance(net)
    net.line[["r0_ohm_per_km", "x0_ohm_per_km"]] = np.nan
    network = read(net)
    message = warnings_of(network)["zero_sequence_assumed"]
    assert "2 lines" in message
    assert "4 times R1 and X1" in message
    net.line[["r0_ohm_per_km", "x0_ohm_per_km"]] = [4 * 0.32, 4 * 0.08]
    assert gap_from_pandapower(net, network, unbalanced=True) < 1e-5


def test_a_customer_behind_an_open_switch_has_no_supply(net, read):
    pp.create_load(net, 3, 0.002, name="cottage")
    pp.create_switch(net, 2, 1, "l", closed=False)
    assert read(net).report.customers_without_supply == ["cottage"]


def test_customers_with_no_name_or_a_shared_one_get_distinct_ids(net, read):
    for name in (None, "twin", "Twin", "twin_2"):
        pp.create_load(net, 3, 0.001, name=name)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.001, p_b_mw=0.002, name="bakery")
    network = read(net)
    expected = ("bakery", "load_1", "twin_2_", "twin_3", "twin_2", "asymmetric_load.bakery")
    assert network.customer_ids == expected
    assert {"customers_renamed", "phases_evened"} <= set(warnings_of(network))


def test_controllers_are_skipped_and_coordinates_kept(net, read):
    pp.control.ContinuousTapControl(net, 0, 1.0)
    network = read(net)
    assert "1 controller" in warnings_of(network)["controls_not_modelled"]
    assert (network.geometry.buses[0].x, network.geometry.buses[0].y) == (20, 4)


def test_a_version_1_file_in_kilowatts_reads_with_its_own_signs(net, read, tmp_path):
    pp.create_sgen(net, 3, 0.004, name="roof")
    expected = read(net)
    old = {"version": 1.6, "f_hz": 50.0, "sn_kva": 1000.0}
    renamed = {"vk_percent": "vsc_percent", "vkr_percent": "vscr_percent", "tap_side": "tp_side"}
    renamed |= {"tap_neutral": "tp_mid", "tap_pos": "tp_pos", "tap_step_percent": "tp_st_percent"}
    for name in ("bus", "line", "trafo", "ext_grid", "load", "sgen", "gen"):
        table = net[name].rename(columns=renamed).drop(columns="geo", errors="ignore")
        for column, older in (("p_mw", "p_kw"), ("q_mvar", "q_kvar"), ("sn_mva", "sn_kva")):
            if column in table:
                table[older] = table.pop(column) * (-1e3 if name == "sgen" else 1e3)
        old[name] = {"_class": "DataFrame", "_object": table.to_json(orient="split")}
    network = read_here(write(tmp_path, {"old.json": json.dumps(old)}) / "old.json")
    np.testing.assert_allclose(network.model_load_kva, [15 + 5j, -4])
    assert network.report.v_min_pu == expected.report.v_min_pu


def test_utf16_in_a_zip_reads_the_same(net, read, tmp_path):
    write(tmp_path, {"net.zip": zipped({"export/net.json": pp.to_json(net).encode("utf-16")})})
    assert_same_network(read_here(tmp_path / "net.zip"), read(net))


@pytest.mark.parametrize(
    ("table", "column", "value", "expected"),
    [
        ("line", "length_km", 0.0, "line 0 (street): length_km must be above zero"),
        ("line", "r_ohm_per_km", np.nan, "line 0 (street): r_ohm_per_km must be a number"),
        ("line", "r0_ohm_per_km", -1.0, "line 0 (street): r0_ohm_per_km can't be negative"),
        ("load", "bus", 9, "load 0 (Bakery): bus is 9, and there is no such bus"),
        ("load", "p_mw", "3 kW", "load 0 (Bakery): p_mw must be a number"),
        ("trafo", "vkr_percent", 9.0, "trafo 0 (kiosk): vkr_percent is larger"),
        ("trafo", "vector_group", "Dd", "asymmetric_load 0: is between a phase and earth"),
        ("ext_grid", "in_service", False, "ext_grid: the network has no source"),
    ],
)
def test_a_bad_cell_is_refused_by_table_and_row(net, read, table, column, value, expected):
    add_unbalance(net)
    net[table][column] = value
    assert f"net.json, {expected}" in refusal(read, net)


def test_a_transformer_on_the_wrong_level_is_refused(net, read):
    net.trafo["vn_hv_kv"] = 10.0
    assert "transformer.kiosk is built for" in refusal(read, net)


def test_equipment_with_no_model_is_refused(net, read):
    pp.create_dcline(net, 2, 3, 0.01, 1, 0, 1.0, 1.0)
    assert "dcline 0: Leeway has no model" in refusal(read, net)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"bus": ', "line 1, column 9"),
        ("\n", "the file is empty"),
        ("[1]", "not a pandapower"),
        (json.dumps({"customers": []}), "a case file"),
    ],
)
def test_other_json_is_refused(tmp_path, content, words):
    assert words in refusal(read_here, write(tmp_path, {"net.json": content}) / "net.json")


def test_without_the_extra_the_refusal_says_how_to_get_it(net, read, monkeypatch):
    monkeypatch.setattr("solver_core.readers.model_file.find_spec", lambda name: None)
    assert "leeway-doe[pandapower]" in refusal(read, net)


def test_figures_that_bind_nothing_are_warned_of(net, read):
    net.line["max_loading_percent"] = [100.0, 70.0]
    net.ext_grid["bus"], net.trafo["in_service"] = 1, False
    message = warnings_of(read(net))["figures_ignored"]
    assert "s_sc_max_mva of ext_grid 0" in message
    assert message.endswith("transformer), max_loading_percent of line 1 (lower its rating).")


def test_limits_of_buses_and_switches_are_warned_of(net, read):
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]
    net.bus.loc[0, "max_vm_pu"] = 1.03
    assert "figures_ignored" not in warnings_of(read(net))
    net.bus.loc[3, "min_vm_pu"] = 0.97
    pp.create_switch(net, 2, 1, "l", in_ka=0.1)
    pp.set_user_pf_options(net, neglect_open_switch_branches=True)
    message = warnings_of(read(net))["figures_ignored"]
    assert all(words in message for words in ("vm_pu of bus 3 (", "in_ka of switch 0", "neglect_"))


@pytest.mark.parametrize("option", ["enforce_q_lims", "enforce_p_lims"])
def test_saved_options_are_followed(net, read, option):
    limits = {"min_q_mvar": -0.003, "max_q_mvar": 0.003, "min_p_mw": 0, "max_p_mw": 0.005}
    pp.create_gen(net, 3, 0.012, vm_pu=1.04, name="wheel", **limits)
    pp.create_sgen(net, 1, 0.04, 0.03, name="roof", **limits)
    free_kva = read(net).model_load_kva
    pp.set_user_pf_options(net, **{option: True})
    network = read(net)
    assert (np.abs(network.model_load_kva - free_kva)[1:] > 5).all()
    assert gap_from_pandapower(net, network, unbalanced=False) < 1e-6


@pytest.mark.parametrize("side_by_side", [False, True])
def test_an_unearthed_transformer_bars_only_what_it_alone_feeds(net, read, side_by_side):
    add_unbalance(net)
    bus = 1 if side_by_side else pp.create_bus(net, 0.4, name="works")
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo.loc[1, ["name", "lv_bus", "vector_group"]] = ["other", bus, "Yd"]
    network = read(net)
    if side_by_side:
        assert gap_from_pandapower(net, network, unbalanced=True) < 1e-5
    else:
        assert network.report.customers == 4
        pp.create_asymmetric_load(net, bus, p_a_mw=0.001)
        assert "transformer.other has no earthed star point" in refusal(read, net)


def test_the_return_current_is_that_of_runpp_3ph(net, read):
    pp.create_asymmetric_load(net, 3, p_a_mw=0.02)
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.02)
    report = read(net).report
    pp.runpp_3ph(net, numba=False)
    assert report.max_loading == pytest.approx(net.res_line_3ph.i_n_from_ka[1] / 0.2, abs=1e-3)


def test_a_delta_customers_own_voltage_is_watched(net, read):
    add_unbalance(net)
    network = read(net)
    between = np.flatnonzero(network.voltage_points.is_between_phases)
    assert [network.point_name(point) for point in between] == ["corner.1-2"]
