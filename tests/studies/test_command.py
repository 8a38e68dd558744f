"""`leeway study` as a user runs it, and its reports in a browser."""

import csv
import html
import re
import shutil
import subprocess
import sys

import pytest

from app.cli.main import main
from tests.support import missing

HOUSE, COHORT = "@<b>bold</b>&amp;", "=1+1</script>"
FILES = {
    "coordination": [""],
    "uncertainty": ["", "-customers"],
    "fairness": ["", "-customers"],
    "compare": ["", "-nodes", "-branches", "-polygons", "-regions"],
}


@pytest.fixture
def leeway(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["leeway", "study", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def saved(lane, case):
    path = lane.folder / "case.json"
    path.write_text(case.model_dump_json())
    return path


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def in_browser(report, profile):
    """The page once its scripts have run, with every host unreachable."""
    chromium = shutil.which("chromium") or missing("Chromium")
    flags = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command = [chromium, *flags, f"--user-data-dir={profile}", report.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)


@pytest.fixture
def marked_up_case(thin_lane, tmp_path):
    """Every name that a user chooses looks like markup or a formula."""
    model = re.sub(r"load\.house(\d)", rf'"load.{HOUSE}\1"', thin_lane.model)
    (tmp_path / "lane.dss").write_text(model)
    each = {k: {"id": f"{HOUSE}{k}", "cohort": COHORT if k < 3 else None} for k in range(1, 5)}
    path = tmp_path / "<u>case.json"
    path.write_text(thin_lane.case(each=each).model_dump_json())
    return path


@pytest.mark.parametrize("name", FILES)
def test_tables_and_an_offline_report_keep_names_as_text(name, leeway, marked_up_case, tmp_path):
    out = tmp_path / "new" / "folder"
    status, listed, said = leeway(name, marked_up_case, "--out", out, "--paper")
    assert status == 0
    tables = [out / f"{name}{suffix}.csv" for suffix in FILES[name]]
    assert listed.splitlines() == [*map(str, tables), str(out / f"{name}.html")]
    rows = read_rows(tables[0])
    assert f"{len(rows)}/{len(rows)}" in said
    assert all(float(row["range_kw"]) > 0 and row["mode"] != "default" for row in rows)
    cells = {cell for table in tables for row in read_rows(table) for cell in row.values()}
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]

    page = in_browser(out / f"{name}.html", tmp_path / "profile")
    charts = page.split('class="plotly-graph-div')[1:]
    assert len(charts) >= 2
    assert all('class="trace ' in chart for chart in charts)
    assert "&lt;u&gt;case.json" in page
    if name != "coordination":
        assert f"'{HOUSE}1" in cells
        assert re.search(rf">{re.escape(html.escape(HOUSE))}\d</text>", page)


@pytest.mark.parametrize(
    ("arguments", "fields", "cause"),
    [
        (["speed"], {}, "coordination"),
        (["compare", "--seed", "-1"], {}, "--seed"),
        (["coordination", "--groupings", "0"], {}, "--groupings"),
        (["fairness", "--groupings", "3"], {}, "only the coordination study"),
        (["compare"], {"max_export_kw": 0, "max_import_kw": 0}, "nobody can export or import"),
        (["compare"], {"id": "stranger"}, "not in the network: stranger"),
    ],
)
def test_bad_input_is_named(arguments, fields, cause, leeway, one_house, tmp_path):
    case_file = saved(one_house, one_house.case(**fields))
    status, _, said = leeway(*arguments, case_file, "--out", tmp_path / "out")
    assert status == 2
    assert cause in said
    assert not (tmp_path / "out").exists()


def test_a_file_in_the_folders_place_is_refused(leeway, one_house):
    case_file = saved(one_house, one_house.case())
    status, _, said = leeway("compare", case_file, "--out", case_file / "below")
    assert status == 2
    assert f"{case_file} is not a folder" in said
