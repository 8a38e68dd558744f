"""Zips and pandapower files through the API, and replacing a network."""

import json

import pytest

from solver_core.readers.network_file import read_upload
from tests.service.driver import FEEDER, HOMES, NOON, interval, model
from tests.support.servers import leeway
from tests.tables.samples import zipped

CIRCUIT, _, REST = model().partition("\n")
FILES = {"Lane/Master.DSS": f"{CIRCUIT}\nredirect Parts\\Rest.dss", "Lane/parts/rest.dss": REST}

# Reading a model takes seconds, and is the same on either database.
once = pytest.mark.parametrize("new_database_url", ["sqlite"], indirect=True)


def network_after(caller, work, *upload):
    caller.upload(*upload)
    work()
    return caller.get(FEEDER)["network"]


def test_a_zip_gets_the_readers_whole_report(imported, work):
    network = network_after(imported, work, zipped(FILES), "lane.zip")
    expected = read_upload(zipped(FILES), "lane.zip").report.model_dump()
    assert (network["status"], expected["customers"], expected["lines"]) == ("ready", 4, 4)
    assert network["report"] == expected | {"customers_added": [], "customers_removed": []}


@once
def test_a_zip_that_is_unclear_or_hostile(imported, work):
    two = zipped({"summer.dss": model(), "winter.dss": model(["ash"])})
    assert "winter.dss" in network_after(imported, work, two)["report"]["errors"][0]["message"]
    network = network_after(imported, work, two, "blob", {"master": "winter.dss"})
    assert network["report"]["customers_removed"] == ["birch", "cedar", "elm"]
    network = network_after(imported, work, zipped({"../lane.dss": model()}), "lane.zip")
    assert "leads outside" in network["report"]["errors"][0]["message"]


@once
def test_a_pandapower_file_designs(imported, work):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    first, last = (pandapower.create_bus(net, 0.4) for _ in range(2))
    pandapower.create_ext_grid(net, first)
    pandapower.create_line(net, first, last, 0.2, "NAYY 4x50 SE")
    pandapower.create_load(net, last, 0.002, name="Ash")
    network = network_after(imported, work, pandapower.to_json(net), "lane.json")
    assert (network["status"], network["report"]["load_kw"]) == ("ready", 2)
    imported.forecast(interval(NOON, homes=["ash"]))
    imported.run()
    work()
    assert imported.envelope()["status"] == "secure"


def test_a_run_replays_after_its_network_is_replaced(lane, work, tmp_path):
    network_after(lane, work, zipped(FILES), "lane.zip")
    run = f"/v1/runs/{lane.run()['id']}"
    work()
    declared = lane.get(f"{FEEDER}/capabilities")["items"]
    stronger = model([*HOMES[:3], "fir"]).replace("r1=1.2", "r1=0.2")
    report = network_after(lane, work, stronger)["report"]
    assert (report["customers_added"], report["customers_removed"]) == (["fir"], ["elm"])
    assert lane.get(f"{FEEDER}/capabilities")["items"] == declared[:3]

    case = lane.get(f"{run}/case", at=NOON)
    (tmp_path / "case.json").write_text(json.dumps(case))
    (tmp_path / case["network"]["path"]).write_bytes(lane.send("GET", f"{run}/model").content)
    assert leeway("design", tmp_path / "case.json", "--out", tmp_path / "out.json").returncode == 0
    replayed, served = (
        {row["id"]: row["export_kw"] for row in result["customers"]}
        for result in (
            json.loads((tmp_path / "out.json").read_text()),
            lane.get(f"{run}/result", at=NOON),
        )
    )
    assert tuple(replayed) == HOMES
    assert replayed == pytest.approx(served, abs=0.05)
