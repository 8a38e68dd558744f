"""The commands of docs/dso.md, as they stand, and what the page says that they show."""

import csv
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.estimation.month import households
from tests.service.driver import model
from tests.support.manual import run_page
from tests.support.servers import free_port

DAYS = 21


def nem12():
    """Three weeks to the day before yesterday, of a home with solar and a home without."""
    load_kw, sun = households(np.random.default_rng(0), DAYS, 2)
    site_kw = sun[..., None] * [4, 0] - 0.6 * load_kw
    first_day = datetime.now(UTC).date() - timedelta(days=DAYS + 1)
    lines = ["100,NEM12,202001010000,MDP,DNSP"]
    for home, nmi in enumerate(("4100000001", "4100000002")):
        for suffix, sign in (("E1", -1), ("B1", 1)):
            lines.append(f"200,{nmi},E1B1,{suffix},{suffix},N1,METER{home},kWh,30,")
            for day, kw in enumerate(np.maximum(sign * site_kw[..., home], 0)):
                kwh = ",".join(f"{each / 2:.3f}" for each in kw)
                lines.append(f"300,{first_day + timedelta(days=day):%Y%m%d},{kwh},A,,,,")
    return "\r\n".join([*lines, "900", ""])


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    (folder / "lane").mkdir()
    (folder / "lane" / "Master.dss").write_text(model(["ash", "birch"]))
    (folder / "meters.csv").write_text(nem12())
    run_page("dso.md", folder, programs=("curl", "zip"), PORT=str(free_port()))
    return lambda name: (folder / name).read_text()


def test_a_model_a_meter_file_and_capabilities_lead_to_envelopes(written):
    rows = list(csv.DictReader(written("envelopes.csv").splitlines()))
    assert [(row["source"], row["status"]) for row in rows] == [("design", "secure")] * 4
    assert [float(row["site_export_kw"]) > 1.5 for row in rows] == [True, False] * 2
    [feeder] = json.loads(written("status.json"))["feeders"]
    assert feeder["coverage_s"] > 23 * 3600
    assert not {alert["code"] for alert in feeder["alerts"]} & {"in_fallback", "missing_forecast"}


def test_no_forecast_was_posted_and_no_solar_was_learnt_as_load(written):
    for forecast in json.loads(written("forecasts.json"))["items"]:
        assert forecast["provenance"]["birch"]["origin"] == "readings"
        assert forecast["provenance"]["ash"]["origin"] in ("readings", "neighbours")
        assert all(0.1 < each["load_kw"] < 1.5 for each in forecast["customers"])


def test_the_what_if_uses_the_posted_forecast(written):
    ash = json.loads(written("what-if.json"))["customers"][0]
    assert ash["export_kw"] - ash["site_export_kw"] == pytest.approx(0.8, abs=1e-3)


def test_the_override_caps_export(written):
    capped = json.loads(written("capped.json"))
    assert (capped["source"], capped["export_kw"]) == ("override", 0)


def test_the_breach_is_as_told(written):
    compliance = json.loads(written("compliance.json"))
    [breach] = compliance["breaches"]
    assert (breach["customer"], breach["kind"], breach["limit_kw"]) == ("ash", "export", 0)
    assert compliance["customers_without_readings"] == ["birch"]
