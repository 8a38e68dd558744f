"""The commands of docs/dso.md, as they stand, and what the page says that they show."""

import csv
import json

import pytest

from tests.service.driver import model
from tests.support.manual import run_page
from tests.support.servers import free_port


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    (folder / "lane").mkdir()
    (folder / "lane" / "Master.dss").write_text(model(["ash", "birch"]))
    run_page("dso.md", folder, programs=("curl", "zip"), PORT=str(free_port()))
    return lambda name: (folder / name).read_text()


def test_a_model_and_tables_lead_to_envelopes(written):
    rows = list(csv.DictReader(written("envelopes.csv").splitlines()))
    assert [(row["source"], row["status"]) for row in rows] == [("design", "secure")] * 4
    assert [float(row["site_export_kw"]) > 1.5 for row in rows] == [True, False] * 2


def test_the_what_if_uses_the_updated_forecast_and_pays_for_its_error(written):
    before = next(csv.DictReader(written("envelopes.csv").splitlines()))
    ash = json.loads(written("what-if.json"))["customers"][0]
    assert ash["export_kw"] - ash["site_export_kw"] == pytest.approx(0.8, abs=1e-3)
    assert 0 < ash["import_kw"] < float(before["import_kw"]) - 0.5


def test_the_override_caps_export_only(written):
    capped = json.loads(written("capped.json"))
    assert (capped["source"], capped["export_kw"]) == ("override", 0)
    assert capped["import_kw"] > 0


def test_the_status_and_the_breach_are_as_told(written):
    assert '"in_fallback"' in written("status.json")
    compliance = json.loads(written("compliance.json"))
    [breach] = compliance["breaches"]
    assert (breach["customer"], breach["kind"], breach["limit_kw"]) == ("ash", "export", 0)
    assert compliance["customers_without_readings"] == ["birch"]
