import json
import socket

import pytest

from tests.service.driver import HOMES, battery, model
from tests.support.servers import free_port, leeway


@pytest.fixture
def case_file(tmp_path):
    (tmp_path / "lane.dss").write_text(model())
    customers = [battery(home, load_kw=0.5, load_kvar=0.1) for home in HOMES]
    path = tmp_path / "case.json"
    path.write_text(json.dumps({"network": {"path": "lane.dss"}, "customers": customers}))
    return path


@pytest.mark.parametrize(
    ("flags", "status", "engine"),
    [([], "secure", "structured"), (["--paper", "--engine", "clarabel"], "linear", "clarabel")],
)
def test_design_writes_a_result(case_file, flags, status, engine):
    out = case_file.parent / "new" / "result.json"
    done = leeway("design", case_file, "--out", out, *flags)
    assert done.returncode == 0, done.stderr
    result = json.loads(out.read_text())
    assert (result["status"], result["summary"]["engine"]) == (status, engine)


def test_design_lets_the_users_own_model_include_files_above_it(case_file):
    folder = case_file.parent
    (folder / "inner").mkdir()
    (folder / "inner" / "master.dss").write_text("redirect ../lane.dss")
    case_file.write_text(case_file.read_text().replace("lane.dss", "inner/master.dss"))
    done = leeway("design", case_file, "--out", folder / "result.json")
    assert done.returncode == 0, done.stderr


def test_design_refuses_bad_input_and_overwrites_nothing(case_file):
    case, out = case_file.read_text(), case_file.with_name("result.json")
    assert leeway("design", case_file, "--out", case_file).returncode == 2
    assert case_file.read_text() == case
    out.write_text("an earlier result")
    case_file.write_text(case.replace('"max_export_kw": 10', '"max_export_kw": -1', 1))
    done = leeway("design", case_file, "--out", out)
    assert (done.returncode, out.read_text()) == (2, "an earlier result")
    assert "max_export_kw" in done.stderr
    assert "Traceback" not in done.stderr


def test_check_reports_as_json_whether_or_not_the_model_imports(case_file):
    good = leeway("check", case_file.with_name("lane.dss"), "--json")
    report = json.loads(good.stdout)
    assert (good.returncode, report["customers"], report["buses"]) == (0, 4, 5)
    bad = leeway("check", case_file.with_name("absent.dss"), "--json")
    assert bad.returncode == 2
    assert "absent.dss" in json.loads(bad.stdout)["errors"][0]["message"]


def test_keys_create_prints_only_the_key(tmp_path):
    done = leeway("keys", "create", "--role", "operator", data_dir=tmp_path / "new")
    (key,) = done.stdout.splitlines()
    assert key.startswith("lw_")
    refused = leeway("keys", "create", "--role", "device", data_dir=tmp_path / "new")
    assert (refused.returncode, refused.stdout) == (2, "")


def test_faults_of_the_installation_are_named_without_its_secrets(tmp_path):
    nowhere = f"postgresql://leeway:hunter2@127.0.0.1:{free_port()}/none"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcomes = [
            (leeway("migrate", database_url=nowhere), 1, "the database is unavailable"),
            (leeway("migrate", database_url="mysql://a:hunter2@b"), 2, "LEEWAY_DATABASE_URL"),
            (leeway("worker", data_dir=tmp_path), 2, "LEEWAY_REDIS_URL"),
            (leeway("demo", "--port", taken.getsockname()[1]), 1, "another --port"),
        ]
    for done, status, cause in outcomes:
        assert done.returncode == status
        assert cause in done.stderr
        assert "hunter2" not in done.stderr
        assert "Traceback" not in done.stderr
