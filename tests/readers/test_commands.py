"""`leeway check` and `leeway case`, as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from solver_core.formats.case import CaseNetwork
from solver_core.readers.case_file import read_case
from solver_core.readers.starting_case import starting_case
from tests.readers.models import (
    CODES,
    HEAD,
    LINES,
    LOADS,
    TAIL,
    VILLAGE,
    read_text,
    write,
)
from tests.readers.references import node_volts

FILES = {
    "models/Codes.dss": CODES.replace(" normamps=80", ""),
    "models/my [bold]feeder/Master.dss": HEAD + "Redirect ../Codes.dss\n" + LINES + LOADS + TAIL,
}
FEEDER = "models/my [bold]feeder"


@pytest.fixture
def leeway(tmp_path):
    command = Path(sys.executable).with_name("leeway")
    folder = write(tmp_path, FILES)
    return lambda *words: subprocess.run(
        [command, *words], cwd=folder, capture_output=True, text=True
    )


def test_check_prints_counts_levels_and_warnings(leeway):
    finished = leeway("check", FEEDER)
    assert finished.returncode == 0, finished.stderr
    rows = [line.split() for line in finished.stdout.splitlines()]
    assert ["Customers", "3"] in rows
    assert ["230.9", "4", "3", "1.000", "to", "1.018", "pu,"] in [row[:7] for row in rows]
    assert "warning (unrated_lines): No rating is given for 1 line" in finished.stdout


def test_check_can_treat_a_model_like_an_upload(leeway):
    finished = leeway("check", FEEDER, "--untrusted", "--json")
    assert finished.returncode == 2
    [error] = json.loads(finished.stdout)["errors"]
    assert error["message"].startswith("Master.dss, line 5: ../Codes.dss is outside")


def test_check_prints_any_name_in_any_terminal(leeway, tmp_path, monkeypatch):
    write(tmp_path, {"m.dss": VILLAGE + "New Load.châlet bus1=nowhere kw=1"})
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "ch\\xe2let" in leeway("check", "m.dss").stdout


def test_case_writes_the_models_loads_and_keeps_an_existing_file(leeway, tmp_path):
    finished = leeway("case", FEEDER, "--out", "cases/first.json", "--export-kw", "8")
    assert finished.returncode == 0, finished.stderr
    path = tmp_path / "cases" / "first.json"
    case = read_case(path)
    assert (case.network.path, case.network.nominal_voltage_v) == (f"../{FEEDER}", 230.94)
    loads = [(c.id, c.load_kw, c.load_kvar, c.max_export_kw) for c in case.customers]
    assert loads == [("bakery", 18, 6, 8), ("mill", 4.5, 1, 8), ("cottage", 2, 0.5, 8)]
    path.write_text("edited")
    assert leeway("case", FEEDER, "--out", "cases/first.json").returncode == 2
    assert path.read_text() == "edited"


def test_loads_are_merged_from_check_through_case_to_design(leeway, tmp_path):
    write(tmp_path, {"m.dss": VILLAGE + "New Load.mill_2 bus1=end.3 phases=1 kv=0.23 kw=4.5"})
    checked = leeway("check", "m.dss", "--json", "--merge-loads", "name")
    assert json.loads(checked.stdout)["customers"] == 3
    leeway("case", "m.dss", "--out", "c.json", "--merge-loads", "works=mill, mill_2")
    finished = leeway("design", "c.json", "--out", "r.json")
    assert finished.returncode == 0, finished.stderr
    customers = json.loads((tmp_path / "r.json").read_text())["customers"]
    assert [customer["id"] for customer in customers] == ["bakery", "works", "cottage"]
    refused = leeway("check", "m.dss", "--merge-loads", "meter")
    assert (refused.returncode, "give name, bus" in refused.stderr) == (2, True)


def test_loads_that_collapse_the_voltage_are_scaled_down_with_a_warning():
    network = read_text(VILLAGE.replace("kw=2 ", "kw=200 "))
    case, [warning] = starting_case(network, CaseNetwork(path="Master.dss"), 5, 7)
    assert warning.code == "loads_scaled"
    load_kva = np.array([complex(c.load_kw, c.load_kvar) for c in case.customers])
    shares = load_kva / network.model_load_kva
    np.testing.assert_allclose(shares, shares[0], atol=1e-5)
    cottage = network.node_names.index("cottage.2")
    assert abs(node_volts(network, load_kva)[cottage]) == pytest.approx(
        0.9 * 1.02 * 230.94, abs=0.5
    )
