"""Feeders of every kind in ../shared design, and their worst points hold in their own tools."""

import pytest

from solver_core import design_envelopes, read_network
from tests.support.replay import design_and_replay, flexible_case, pandapower_solver

# `python -m benchmarks.feeders` has the large ones too.
FEEDERS = [
    "enwl/n16-f1/Master.dss",
    "csiro-lvft/O/Master.dss",
    "csiro-lvft/Q/Master.dss",
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "na-split-phase/tia/Split-Phase_IEEE_TIA.dss",
    "pandapower/cigre_lv.json",
]


@pytest.mark.parametrize("name", FEEDERS)
def test_the_worst_points_hold_when_replayed(shared, name):
    path = shared / "feeders" / name
    if path.suffix == ".json":
        pytest.importorskip("pandapower")
    network = read_network(path, trusted=True)
    solve = pandapower_solver(path, network) if path.suffix == ".json" else None
    replay = design_and_replay(path, network, solve)
    assert replay.over_limits <= 0
    # Where nothing moves the bound is exact, so the other tool's rounding is enough to pass it.
    assert replay.over_proof <= 1
    assert replay.idle_headroom_pu < 0.01 or replay.share_of_linear >= 0.8


def test_customers_without_supply_get_nothing_and_the_rest_a_design(shared):
    network = read_network(shared / "feeders" / "csiro-lvft" / "H" / "Master.dss")
    result = design_envelopes(network, flexible_case(network))
    cut_off = [c for c in result.customers if c.export_limited_by.kind == "no_supply"]
    assert len(cut_off) == len(network.customer_ids) - len(set(network.ports.customer)) > 0
    assert not any(c.export_kw or c.import_kw for c in cut_off)
    assert all(c.export_kw for c in result.customers if c not in cut_off)
