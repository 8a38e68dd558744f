"""`leeway backtest` as a user runs it."""

import csv
import json
import re
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest

from app.cli.backtest_inputs import Sources, read_homes
from app.demo.sample_history import write_sample
from solver_core import read_case
from solver_core.backtest.clear_sky import clear_sky_solar_kw
from tests.backtest.homes import HOUR, IDS, REPLAYED, lane_case, lane_homes, write_wide
from tests.readers.models import read_here
from tests.studies.test_command import in_browser

LAST_DAY = ("--from", REPLAYED[1])


@pytest.fixture
def files(tmp_path, monkeypatch):
    homes = lane_homes(charges=True)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.json").write_text(lane_case().model_dump_json(exclude_unset=True))
    write_wide(tmp_path / "loads.csv", homes, homes.powers.load_kw)
    write_wide(tmp_path / "solar.csv", homes, homes.powers.solar_kw[:, :5], IDS[:5])
    write_wide(tmp_path / "charging.csv", homes, homes.powers.charging_kw[:, 5:], IDS[5:])
    return tmp_path


def summary_in(folder):
    return json.loads((folder / "backtest" / "summary.json").read_text())


def test_the_limits_that_it_writes_give_the_figures_that_it_reports(leeway, files):
    tables = "--loads", "loads.csv", "--solar", "solar.csv", "--charging", "charging.csv"
    status, out, err = leeway("case.json", *tables, *LAST_DAY, "--static-kw", 2)
    assert status == 0, err
    assert out.split() == [f"backtest/{n}" for n in ("limits.csv", "summary.json", "report.html")]
    assert "Designing: 100%" in err
    with (files / "backtest" / "limits.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    homes, summary = lane_homes(), summary_in(files)
    day = homes.rows_of(REPLAYED[1])
    assert [datetime.fromisoformat(row["start"]) for row in rows[::6]] == homes.starts[day[0] :]
    assert {row["status"] for row in rows} == {"secure", "unused"}
    limit_kw = np.reshape([float(row["site_export_kw"]) for row in rows], (24, 6))
    surplus_kw = np.maximum(homes.powers.net_kw[day], 0)
    for rule, kw in (("leeway", limit_kw), ("static", 2), ("no_limit", np.inf)):
        share = np.clip(kw, 0, surplus_kw).sum() / surplus_kw.sum()
        assert summary[rule]["exported_share"] == pytest.approx(share, abs=1e-4)
    assert summary["charging_kwh"] == 20


def test_net_readings_in_nem12_give_much_the_same_as_the_separate_tables(leeway, files):
    # A charger hides its home's load from the meter, which would cost room that the tables don't.
    case = lane_case().model_dump(exclude_unset=True)
    case["customers"][-1]["max_import_kw"] = 0
    (files / "case.json").write_text(json.dumps(case))
    homes, lines = lane_homes(), ["100,NEM12,202504010000,MDP,DSO"]
    for k, own_kw in enumerate(homes.powers.net_kw.T):
        for suffix, sign in (("E1", -1), ("B1", 1)):
            lines.append(f"200,600000000{k},E1B1,1,{suffix},N1,M{k},kWh,30,")
            days_kwh = np.maximum(sign * own_kw, 0).repeat(2).reshape(-1, 48) / 2
            for start, kwh in zip(homes.starts[::24], days_kwh, strict=True):
                lines.append(f"300,{start:%Y%m%d},{','.join(f'{e:.4f}' for e in kwh)},A,,,,")
    (files / "meters.csv").write_text("\n".join([*lines, "900"]))
    points = (f"{name},600000000{k}" for k, name in enumerate(IDS))
    (files / "register.csv").write_text("\n".join(["id,connection_point_id", *points]))

    status, _, err = leeway("case.json", "--meters", "meters.csv", *LAST_DAY)
    assert status == 2
    assert "--register" in err
    given = "--meters", "meters.csv", "--register", "register.csv", "--interval-minutes", 60
    status, _, err = leeway("case.json", *given, *LAST_DAY)
    assert status == 0, err
    assert "estimates" in err
    metered = summary_in(files)
    assert leeway("case.json", "--loads", "loads.csv", "--solar", "solar.csv", *LAST_DAY)[0] == 0
    known = summary_in(files)
    assert metered["surplus_kwh"] == pytest.approx(known["surplus_kwh"], rel=0.02)
    shares = [each["leeway"]["exported_share"] for each in (metered, known)]
    assert shares[0] == pytest.approx(shares[1], abs=0.05)


def test_several_files_are_joined_and_devices_that_the_case_lacks_are_fixed_load(files):
    homes = lane_homes()
    halves = [
        write_wide(files / f"{k}.csv", homes, homes.powers.load_kw[:, k : k + 3], IDS[k : k + 3])
        for k in (0, 3)
    ]
    solar = write_wide(files / "old.csv", homes, homes.powers.solar_kw[:, :2], ["house1", "house6"])
    read, warnings = read_homes(lane_case(), Sources(halves, [solar]))
    assert (read.starts, read.interval) == (homes.starts, HOUR)
    assert read.powers.solar_kw.any(axis=0).tolist() == [True] + [False] * 5
    fixed_kw = homes.powers.load_kw - homes.powers.solar_kw[:, 1:2] * (np.arange(6) == 5)
    assert read.powers.load_kw == pytest.approx(fixed_kw)
    assert [(w.code, "house6" in w.message) for w in warnings] == [("uncontrolled_devices", True)]


def test_solar_from_a_place_follows_its_sun(leeway, files):
    pytest.importorskip("pvlib")
    starts = lane_homes().starts[:24]
    brisbane, perth = (
        clear_sky_solar_kw(starts, HOUR, place, lane_case()) for place in ((-27.5, 153), (-32, 116))
    )
    # Noon comes an hour later for each 15 degrees west. A clear March day gives 5 to 7 kWh a kWp.
    noons = [np.average(np.arange(24) + 0.5, weights=kw[:, 0]) for kw in (brisbane, perth)]
    assert noons == pytest.approx([12.0, 14.5], abs=0.1)
    assert 50 < brisbane[:, 0].sum() < 70
    assert not brisbane[:, 5].any()
    status, _, err = leeway("case.json", "--loads", "loads.csv", "--place=-27.5,153", *LAST_DAY)
    assert status == 0
    assert "cloudless" in err


def test_without_pvlib_the_extra_is_named(leeway, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    status, _, err = leeway("case.json", "--loads", "loads.csv", "--place=-27.5,153")
    assert status == 2
    assert "leeway-doe[solar]" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "--loads: is required"),
        ("--demo", "--demo: brings its own"),
        ("--loads gone.csv", "gone.csv: there is no such file"),
        ("--meters loads.csv", "Say so with --unit kw"),
        ("--loads case.json", "case.json"),
        ("--loads loads.csv --meters loads.csv", "--meters: stands in"),
        ("--loads loads.csv --place=51,0", "--timezone"),
        ("--loads loads.csv --place=north", "--place: must be degrees"),
        ("--loads loads.csv --unit therms", "--unit: should be"),
        ("--loads loads.csv --timezone Mars/Olympus", "--timezone"),
        ("--loads loads.csv --table-option colour=red", "where the names are"),
        ("--loads loads.csv --risk 0", "--risk"),
        ("--loads loads.csv --out case.json", "is not a folder"),
        ("--loads loads.csv --solar solar.csv --from 2025-03-03", "from 2025-03-03 to 2025-03-26"),
        ("--loads loads.csv --solar solar.csv --to 2025-04-01", "can be 2025-03-27 at most"),
        ("--loads loads.csv --solar solar.csv --from 2025-03-20 --to 2025-03-20", "must be after"),
    ],
)
def test_bad_input_is_named(leeway, files, arguments, cause):
    status, _, err = leeway("case.json", *arguments.split())
    assert status == 2
    assert cause in err
    assert not (files / "backtest").exists()


def test_names_stay_text_and_the_report_draws_with_no_network(leeway, files, lane, monkeypatch):
    name = "@<b>bold</b>&amp;"
    (files / "lane.dss").write_text(re.sub(r"load\.house(\d)", rf'"load.{name}\1"', lane.model))
    network = read_here(files / "lane.dss")
    monkeypatch.setattr("solver_core.read_network", lambda *_, **__: network)
    for file in map(files.joinpath, ("case.json", "loads.csv", "solar.csv")):
        file.write_text(file.read_text().replace("house", name))
    assert leeway("case.json", "--loads", "loads.csv", "--solar", "solar.csv", *LAST_DAY)[0] == 0
    assert f",'{name}1," in (files / "backtest" / "limits.csv").read_text()
    page = in_browser(files / "backtest" / "report.html", files / "profile")
    assert page.count('class="cartesianlayer"') == 3
    assert ">@&lt;b&gt;bold&lt;/b&gt;&amp;amp;1<" in page
    assert "<b>bold" not in re.sub(r'data-unformatted="[^"]*"', "", page)


def test_the_demos_sample_reads_cleanly_and_has_sun_and_charging(tmp_path):
    sample = write_sample(tmp_path)
    case = read_case(sample.case)
    homes, warnings = read_homes(case, Sources([sample.loads], [sample.solar], [sample.charging]))
    assert not warnings
    assert len(read_here(tmp_path / case.network.path).customer_ids) == len(case.customers)
    assert sample.first_day - homes.first_day == timedelta(weeks=4)
    first = homes.powers[homes.rows_of(sample.first_day)]
    assert first.surplus_kw.any()
    assert first.charging_kw.any()
