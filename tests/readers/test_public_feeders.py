"""The public feeders in ../shared: what importing each must find, say or refuse."""

import csv
import re
import shutil
from functools import cache

import numpy as np
import pytest

from solver_core.formats.case import CaseNetwork
from solver_core.readers.network_file import read_network, read_upload
from solver_core.readers.starting_case import starting_case
from tests.readers.models import assert_same_network, read_here, refusal, warnings_of, zipped
from tests.readers.references import (
    gap_from_pandapower,
    gaps_from_opendss,
    node_volts,
    voltage_gap_pu,
    without_display_commands,
)

CLOSE_PU = {
    "eulv/Master.dss": 1e-6,
    "enwl/n9-f5/Master.dss": 1e-6,
    "enwl-four-wire/n1-f1/Master.dss": 1e-6,
    "au-site-a/Master.txt": 1e-6,
    **{f"enwl/{name}/Master.dss": 1e-4 for name in ("n8-f2", "n16-f1", "n13-f4")},
    **{f"csiro-lvft/{name}/Master.dss": 1e-4 for name in "GHJOQ"},
    "ieee/13Bus/IEEE13Nodeckt.dss": 1e-4,
    "ieee/123Bus/IEEE123Master.dss": 1e-4,
    "ieee/123Bus/IEEE123Switches.dss": 1e-4,
    "ieee/123Bus/Run_IEEE123Bus.DSS": 1e-4,
    "na-split-phase/tia/Split-Phase_IEEE_TIA.dss": 1e-4,
    "na-split-phase/8500-Node/Master-unbal.dss": 1e-4,
    "na-meshed-lv/Master.dss": 1e-4,
    "na-meshed-lv/SecPar.dss": 1e-4,
    "awkward/Eindhoven_RDN1.dss": 1e-4,
}


@pytest.fixture(scope="module")
def feeder(shared):
    return cache(lambda name: read_here(shared / "feeders" / name, trusted=True))


def ports_per_customer(network):
    return np.bincount(network.ports.customer, minlength=len(network.customer_ids))


@pytest.mark.parametrize("name", CLOSE_PU)
def test_the_power_flow_matches_opendss(shared, feeder, tmp_path, name):
    network = feeder(name)
    case, _ = starting_case(network, CaseNetwork(path=name), 5, 7)
    load_kva = np.array([complex(c.load_kw, c.load_kvar) for c in case.customers])
    master = without_display_commands(shared / "feeders" / name, tmp_path)
    gap_pu, gap_a = gaps_from_opendss(master, network, load_kva)
    print(f"{name}: {gap_pu:.1e} pu, {gap_a:.1e} A")
    assert gap_pu < CLOSE_PU[name]
    assert gap_a < 0.05


@pytest.mark.parametrize("minute", [1, 566, 1440])
def test_the_european_feeder_matches_the_published_voltages(shared, feeder, minute):
    folder, network = shared / "feeders" / "eulv", feeder("eulv/Master.dss")
    profiles = [folder / "Daily_1min_100profiles" / f"load_profile_{n + 1}.txt" for n in range(55)]
    load_kw = np.array([np.loadtxt(profile)[minute - 1] for profile in profiles])
    with (folder / "solutions" / f"opendss_voltages_min{minute}.csv").open() as file:
        published_v = {
            f"{row['Bus'].lower()}.{phase}": float(row[f"Magnitude{phase}"])
            for row in csv.DictReader(file)
            for phase in (1, 2, 3)
        }
    expected_v = np.array([published_v[name] for name in network.node_names])
    load_kva = load_kw * (1 + 1j * np.tan(np.arccos(0.95)))
    volts = np.abs(node_volts(network, load_kva))
    gap_v = np.abs(volts[:-1] - expected_v)
    print(f"minute {minute}: {gap_v.max():.4f} V")
    assert gap_v.max() < 0.01
    is_low_voltage = expected_v < 1000
    low_voltage_v = dict(
        zip(np.array(network.node_names)[is_low_voltage], expected_v[is_low_voltage], strict=True)
    )
    assert voltage_gap_pu(network, load_kva, low_voltage_v) * 416 / np.sqrt(3) < 0.01


def test_the_european_feeder_has_55_customers_and_no_ratings(feeder):
    network = feeder("eulv/Master.dss")
    assert network.report.customers == 55
    assert "400 A" in warnings_of(network)["unrated_lines"]
    is_line = np.char.startswith(network.conductors.elements, "line.")
    assert set(network.conductors.rating_a[is_line]) == {400}


def test_the_large_feeder_reads_the_same_from_its_original_master(feeder):
    network, original = feeder("enwl/n9-f5/Master.dss"), feeder("enwl/n9-f5/Master.txt")
    assert network.report.customers == 124
    assert "240.2 V" in warnings_of(network)["voltage_bases_assumed"]
    assert {"circuit_assumed", "objects_skipped"} <= set(warnings_of(original))
    assert_same_network(original, network)


def test_three_phase_customers_have_three_ports(feeder):
    large = feeder("enwl/n8-f2/Master.dss")
    assert (large.report.buses, large.report.customers) == (7023, 302)
    for network in (large, feeder("enwl/n16-f1/Master.dss")):
        assert set(ports_per_customer(network)) == {1, 3}


@pytest.mark.parametrize(
    ("name", "volts"), [("enwl/n13-f4/Master.dss", "146 V"), ("csiro-lvft/Q/Master.dss", "149 V")]
)
def test_a_feeder_that_sags_under_its_own_loads_says_so(feeder, name, volts):
    warnings = warnings_of(feeder(name))
    assert volts in warnings["low_voltage"]
    assert "loads_not_carried" in warnings


def test_four_wire_voltages_are_against_the_neutral(feeder):
    network = feeder("enwl-four-wire/n1-f1/Master.dss")
    names = np.array(network.node_names)
    for phase, neutral in names[network.voltage_points.nodes]:
        assert neutral == phase[:-1] + "4"


def test_the_australian_site_counts_its_solar_as_part_of_its_customers(feeder):
    network = feeder("au-site-a/Master.txt")
    report = network.report
    assert (report.customers, report.sources, report.generators) == (114, 3, 35)
    assert network.model_load_kva.real.sum() == pytest.approx(114 - report.generation_kw)
    assert "inverter_controls_not_modelled" in warnings_of(network)


def test_the_taxonomy_feeders_keep_their_oddities(feeder):
    for name in "GJ":
        assert feeder(f"csiro-lvft/{name}/Master.dss").model_load_kva.real.min() < 0
    assert 2 in ports_per_customer(feeder("csiro-lvft/O/Master.dss"))
    branches = feeder("csiro-lvft/Q/Master.dss").geometry.branches
    assert len({frozenset((b.from_bus, b.to_bus)) for b in branches}) < len(branches)


def test_a_customer_with_no_supply_is_named(feeder):
    network = feeder("csiro-lvft/H/Master.dss")
    assert network.report.customers_without_supply == ["load1"]
    assert "load1" in warnings_of(network)["no_supply"]
    assert ports_per_customer(network)[network.customer_ids.index("load1")] == 0


def test_the_ieee_feeders_may_reach_up_only_when_trusted_or_zipped_whole(shared, feeder):
    folder = shared / "feeders" / "ieee"
    expected = feeder("ieee/13Bus/IEEE13Nodeckt.dss")
    assert_same_network(read_network(folder / "13Bus", trusted=True), expected)
    assert "outside the model's folder" in refusal(read_here, folder / "13Bus")
    files = [*folder.glob("13Bus/*"), folder / "IEEELineCodes.DSS"]
    upload = zipped({str(path.relative_to(folder)): path.read_bytes() for path in files})
    assert_same_network(read_upload(upload, "ieee.zip"), expected)


def test_display_commands_are_skipped_and_regulators_named(feeder):
    warnings = warnings_of(feeder("ieee/123Bus/Run_IEEE123Bus.DSS"))
    assert "plot, show" in warnings["commands_skipped"]
    assert "regcontrol.creg1a" in warnings["controls_not_modelled"]


def test_centre_taps_give_120_volts(feeder):
    for name, customers in (
        ("tia/Split-Phase_IEEE_TIA.dss", 3),
        ("8500-Node/Master-unbal.dss", 2354),
    ):
        lowest = feeder(f"na-split-phase/{name}").report.voltage_levels[-1]
        assert (lowest.base_v, lowest.customers) == (pytest.approx(120, abs=0.1), customers)


def test_the_meshed_network_has_71_loops(feeder):
    assert feeder("na-meshed-lv/Master.dss").report.loops == 71


def test_a_bad_line_code_is_refused_by_file_and_line(feeder):
    assert refusal(feeder, "awkward/LV30_315bus").startswith("Master.dss, line 10: ")


def test_the_spanish_feeder_is_refused_twice(shared, feeder, tmp_path):
    missing = refusal(feeder, "awkward/spanish-rf1")
    assert "Loadshape.txt is missing; did you mean loadshapes.txt?" in missing
    source = shared / "feeders" / "awkward" / "spanish-rf1"
    mended = shutil.copytree(source, tmp_path / "rf1", copy_function=shutil.copyfile)
    mended.chmod(0o755)
    shutil.copyfile(mended / "loadshapes.txt", mended / "Loadshape.txt")
    message = refusal(read_here, mended)
    print(message)
    assert "115 kV" in message
    assert re.search(r"customers see about 1,2[567]0 V", message)


def test_a_transformer_rated_in_va_is_suspected(feeder):
    message = warnings_of(feeder("awkward/Eindhoven_RDN1.dss"))["suspect_units"]
    assert "VA given as kVA" in message
    assert "transformer.22" in message


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "sources", "unbalanced"),
    [
        ("IEEE_European_LV_On_Peak_566", 1, True),
        ("cigre_lv", 1, False),
        ("1-LV-semiurb4--2-sw", 1, False),
        ("lv_schutterwald", 14, False),
        ("example_2.0.1", 1, False),
    ],
)
def test_the_power_flow_matches_pandapower(shared, feeder, name, sources, unbalanced):
    pandapower = pytest.importorskip("pandapower")
    network = feeder(f"pandapower/{name}.json")
    net = pandapower.from_json(str(shared / "feeders" / "pandapower" / f"{name}.json"))
    gap_pu = gap_from_pandapower(net, network, unbalanced)
    print(f"{name}: {gap_pu:.1e} pu")
    assert gap_pu < 1e-4
    assert network.report.sources == sources
    assert ("zero_sequence_assumed" in warnings_of(network)) != unbalanced
