"""`leeway demo`, `leeway serve` with nothing beside it, and the built wheel."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx2
import pytest

from tests.service.driver import Caller, model
from tests.support import REPOSITORY, missing
from tests.support.manual import examples
from tests.support.servers import (
    LEEWAY,
    environment,
    free_port,
    is_listening,
    leeway,
    running,
    wait_for,
)


@pytest.fixture
def curl():
    if not shutil.which("curl"):
        missing("curl")


def paste(line):
    return json.loads(subprocess.check_output(line, shell=True))


@pytest.mark.usefixtures("curl")
def test_the_demos_curl_lines_work_when_pasted(tmp_path):
    output = tmp_path / "output"
    elsewhere = environment(database_url=f"sqlite:///{tmp_path / 'real.sqlite'}")
    with (
        output.open("w") as stdout,
        running([LEEWAY, "demo", "--port", 0], stdout=stdout, env=elsewhere) as demo,
    ):
        wait_for(lambda: "# device" in output.read_text() or demo.poll(), "the demo")
        lines = re.findall(r"^curl .*", output.read_text(), re.MULTILINE)
        assert len(lines) == 4, "the demo stopped early"
        status, feeder, cohort, device = map(paste, lines)
        address, key = re.search(r"^(http\S+)/#key=(\S+)$", output.read_text(), re.M).groups()
        holder = paste(f"curl -s -H 'Authorization: Bearer {key}' {address}/v1/keys/current")
        compliance, energy = (
            paste(
                f"curl -s -H 'Authorization: Bearer {key}' {address}/v1/feeders/{feeder['id']}/{n}"
            )
            for n in ("compliance", "energy")
        )
    assert compliance["breaches"] == compliance["customers_without_readings"] == []
    assert energy["exports"]["at_limit_h"] > 0
    assert feeder["forecasting"]["automatic"]
    assert holder["role"] == "operator"
    assert demo.returncode == 0
    assert status["feeders"][0]["alerts"] == []
    assert feeder["network"]["report"]["customers"] == 40
    assert (cohort["status"], len(cohort["members"])) == ("secure", 11)
    assert (device["source"], device["status"], device["provisional"]) == (
        "design",
        "secure",
        False,
    )
    assert len(device["polygon"]) >= 3
    assert not (tmp_path / "real.sqlite").exists()


@pytest.mark.usefixtures("curl")
def test_the_manuals_walk_works_on_serve_alone_and_its_data_is_kept(tmp_path):
    walk = re.findall(r"```sh\n(.*?)```", (REPOSITORY / "docs" / "api.md").read_text(), re.DOTALL)[
        0
    ]
    (tmp_path / "lane.dss").write_text(model(["ash", "birch"]))
    port = free_port()
    key = leeway("keys", "create", "--role", "operator", data_dir=tmp_path).stdout.strip()
    command, env = [LEEWAY, "serve", "--port", port], environment(data_dir=tmp_path)
    with httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
        operator = Caller(http, key)
        with running(command, env=env) as server:
            wait_for(lambda: is_listening(port), "the API")
            variables = env | {"KEY": key, "API": f"http://127.0.0.1:{port}/v1"}
            printed = subprocess.check_output(
                ["bash", "-e", "-c", walk], cwd=tmp_path, env=variables, timeout=180
            )
            envelope = json.loads(printed.splitlines()[-1])
            assert (envelope["source"], envelope["status"]) == ("design", "secure")
            assert envelope["site_export_kw"] >= 1.5
            assert operator.get("/v1/status")["alerts"] == []
            of_keys = "\n".join([*walk.splitlines()[:3], "sleep 1", *examples("access.md", "sh")])
            rotated = subprocess.check_output(["bash", "-ec", of_keys], cwd=tmp_path, env=variables)
            assert "lane,birch," in (tmp_path / "keys.csv").read_text()
            assert json.loads(rotated)["items"][0]["customer"] == "ash"
        assert server.returncode == 0
        with running(command, env=env):
            wait_for(lambda: is_listening(port), "the API")
            assert operator.envelope(at=envelope["start"]) == envelope


def test_a_built_wheel_holds_every_module_and_migrates(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    packages = ("app", "leeway_client", "migrations", "solver_core")
    for package in packages:
        shutil.copytree(
            REPOSITORY / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(REPOSITORY / name, source)
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")

    def files_in(root):
        found = (path for package in packages for path in (root / package).rglob("*"))
        return {path.relative_to(root) for path in found if path.is_file()}

    assert files_in(source) - files_in(site) == {Path("migrations/script.py.mako")}
    # -S keeps the checkout's editable install out of the way.
    paths = {"PYTHONPATH": f"{site}:{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", "-c", "from app.cli.main import main; main()", "migrate"]
    printed = subprocess.check_output(
        command, cwd=tmp_path, env=environment(data_dir=tmp_path) | paths, text=True
    )
    assert "at schema" in printed
