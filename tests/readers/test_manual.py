"""The examples on the pages for networks, case files and studies, as they stand."""

import csv

import solver_core
from tests.readers.models import VILLAGE, write
from tests.support import REPOSITORY
from tests.support.manual import examples, run_page


def test_the_commands_lead_from_a_model_to_a_result_and_a_study(tmp_path):
    write(tmp_path, {"feeder/Master.dss": VILLAGE})
    for page in ("networks.md", "case-files.md", "studies.md"):
        run_page(page, tmp_path)
    result = solver_core.Result.model_validate_json((tmp_path / "result.json").read_text())
    assert result.status == "secure"
    rows = list(csv.DictReader((tmp_path / "studies/coordination.csv").read_text().splitlines()))
    assert {row["coordinated"] for row in rows} == {"0", "1", "2", "3"}


def test_the_case_is_designed_from_python(tmp_path, monkeypatch):
    [case], [program] = (examples("case-files.md", language) for language in ("json", "python"))
    monkeypatch.chdir(write(tmp_path, {"case.json": case, "feeder/Master.dss": VILLAGE}))
    names = {}
    exec(program, names)
    assert names["result"].status == "secure"
    assert names["result"].customers[1].export_kw > 0


def test_every_public_name_loads_and_is_documented():
    page = (REPOSITORY / "docs" / "case-files.md").read_text().partition("## From Python")[2]
    for name in solver_core.__all__:
        assert getattr(solver_core, name).__name__ == name
        assert f"`{name}`" in page or f"`{name}(" in page
