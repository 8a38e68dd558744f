"""`leeway demo`, `leeway serve` with nothing beside it, and the built wheel."""

import json
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx2

from tests.service.driver import FEEDER, Caller, model
from tests.support import REPOSITORY, missing
from tests.support.servers import (
    LEEWAY,
    environment,
    free_port,
    is_listening,
    leeway,
    running,
    wait_for,
)


def paste(line):
    return json.loads(subprocess.check_output(line, shell=True))


def test_the_demos_curl_lines_work_when_pasted(tmp_path):
    if not shutil.which("curl"):
        missing("curl")
    output = tmp_path / "output"
    elsewhere = environment(database_url=f"sqlite:///{tmp_path / 'real.sqlite'}")
    with (
        output.open("w") as stdout,
        running([LEEWAY, "demo", "--port", 0], stdout=stdout, env=elsewhere) as demo,
    ):
        wait_for(lambda: "# device" in output.read_text() or demo.poll(), "the demo")
        lines = re.findall(r"^curl .*", output.read_text(), re.MULTILINE)
        status, feeder, cohort, device = map(paste, lines)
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


def test_serve_does_the_jobs_itself_and_keeps_its_data(tmp_path):
    port = free_port()
    key = leeway("keys", "create", "--role", "operator", data_dir=tmp_path).stdout.strip()
    command, env = [LEEWAY, "serve", "--port", port], environment(data_dir=tmp_path)
    with httpx2.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as http:
        operator = Caller(http, key)
        with running(command, env=env) as server:
            wait_for(lambda: is_listening(port), "the API")
            operator.post("/v1/feeders", {"id": "lane"})
            operator.upload(model())
            operator.wait_for_import()
            assert operator.get("/v1/status")["alerts"] == []
        assert server.returncode == 0
        with running(command, env=env):
            wait_for(lambda: is_listening(port), "the API")
            assert len(operator.get(f"{FEEDER}/customers")["items"]) == 4


def test_a_built_wheel_holds_every_module_and_migrates(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    packages = ("app", "migrations", "solver_core")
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
