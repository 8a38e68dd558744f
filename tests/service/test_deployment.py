"""The compose file's own commands, run as plain processes on real Postgres and Redis."""

import json
import re
import shutil
import subprocess
import tomllib
import zipfile
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from io import BytesIO

import httpx2
import pytest
import yaml

from app.intervals import interval_at, rfc3339
from app.settings import Settings
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, Caller, battery, interval, model
from tests.support import REPOSITORY, missing
from tests.support.referee import run_referee
from tests.support.servers import (
    LEEWAY,
    environment,
    free_port,
    is_listening,
    leeway,
    redis_server,
    running,
    wait_for,
)

COMPOSE_FILE = REPOSITORY / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
LONG_RUNNING = ("api", "worker", "scheduler")
PRESENT = interval_at(datetime.now(UTC), HALF_HOUR).start


class Deployment:
    def __init__(self, database_url, redis_port):
        self.port = free_port()
        redis_url = f"redis://:secret@127.0.0.1:{redis_port}/0"
        self.settings = {"database_url": database_url, "redis_url": redis_url}
        self.settings |= {"csip_proxy_secret": "secret", "csip_pen": "", "csip_pin": ""}

    def arguments(self, command):
        """A container's command, moved to a free loopback port."""
        assert command[0] == "leeway"
        return [{"8000": self.port, "0.0.0.0": "127.0.0.1"}.get(a, a) for a in command[1:]]

    def is_healthy(self, name):
        check = self.arguments(SERVICES[name]["healthcheck"]["test"][1:])
        return leeway(*check, **self.settings).returncode == 0


@pytest.fixture(scope="module")
def deployment(postgres):
    redis_port = free_port()
    deployed = Deployment(postgres.new_database(), redis_port)
    env = environment(**deployed.settings)
    given = {name.removeprefix("LEEWAY_").lower() for name in SERVICES["api"]["environment"]}
    assert set(deployed.settings) <= given <= set(Settings.model_fields)
    with ExitStack() as stack:
        stack.enter_context(redis_server(redis_port, "--requirepass", "secret"))
        migration = leeway(
            *deployed.arguments(SERVICES["migration"]["command"]), **deployed.settings
        )
        assert migration.returncode == 0, migration.stderr
        assert not deployed.is_healthy("worker")
        processes = [
            stack.enter_context(
                running([LEEWAY, *deployed.arguments(SERVICES[name]["command"])], env=env)
            )
            for name in LONG_RUNNING
        ]
        key = leeway("keys", "create", "--role", "operator", **deployed.settings).stdout.strip()
        address = f"http://127.0.0.1:{deployed.port}"
        http = stack.enter_context(httpx2.Client(base_url=address, timeout=60, trust_env=False))
        deployed.operator = Caller(http, key)
        wait_for(lambda: is_listening(deployed.port), "the API")
        yield deployed
    assert [process.returncode for process in processes] == [0, 0, 0]


@pytest.fixture
def dso(deployment):
    deployment.operator.post("/v1/feeders", {"id": "lane"})
    yield deployment.operator
    deployment.operator.ask("DELETE", FEEDER, 204)


def test_the_compose_client_accepts_the_file_only_with_passwords(tmp_path):
    clients = [["docker", "compose"], ["docker-compose"]]
    working = [
        client
        for client in clients
        if shutil.which(client[0])
        and subprocess.run([*client, "version"], capture_output=True).returncode == 0
    ]
    if not working:
        missing("Docker Compose")
    shutil.copy(COMPOSE_FILE, tmp_path)
    env = {name: value for name, value in environment().items() if "PASSWORD" not in name}

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    assert "run deploy/make-env" in run(*working[0], "config").stderr
    assert run(REPOSITORY / "deploy" / "make-env").returncode == 0
    passwords = (tmp_path / ".env").read_text()
    assert run(REPOSITORY / "deploy" / "make-env").returncode == 1
    resolved = run(*working[0], "--profile", "tls", "--profile", "csip", "config")
    assert resolved.returncode == 0, resolved.stderr
    services = yaml.safe_load(resolved.stdout)["services"]
    url = services["worker"]["environment"]["LEEWAY_DATABASE_URL"]
    assert passwords.split()[0].removeprefix("POSTGRES_PASSWORD=") in url
    for name in ("api", "csip-proxy"):
        secret = services[name]["environment"]["LEEWAY_CSIP_PROXY_SECRET"]
        assert f"CSIP_PROXY_SECRET={secret}" in passwords.split()


def test_the_image_is_given_every_package_and_installs_pandapower():
    dockerfile = (REPOSITORY / "Dockerfile").read_text()
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    packages = project["tool"]["setuptools"]["packages"]["find"]["include"]
    needed = {"pyproject.toml", "constraints.txt", project["project"]["readme"]}
    needed |= {name.removesuffix("*") for name in packages}
    copied = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", dockerfile, re.MULTILINE)).split()
    let_in = re.findall(r"^!(.+)", (REPOSITORY / ".dockerignore").read_text(), re.MULTILINE)
    assert set(copied) == set(let_in) == needed
    (extras,) = re.findall(r"pip install .*--constraint constraints.txt '\.\[(.+)]'", dockerfile)
    offered = project["project"]["optional-dependencies"]
    assert any(
        need.startswith("pandapower") for name in extras.split(",") for need in offered[name]
    )


@pytest.mark.parametrize("name", ["api-proxy", "csip-proxy"])
def test_each_proxy_is_given_the_variables_that_its_template_needs(name):
    template = REPOSITORY / SERVICES[name]["volumes"][0].partition(":")[0]
    assert set(re.findall(r"\$\{(\w+)", template.read_text())) == set(SERVICES[name]["environment"])


@pytest.mark.parametrize("name", LONG_RUNNING)
def test_each_service_passes_its_health_check(deployment, name):
    assert wait_for(lambda: deployment.is_healthy(name), name)


def test_a_forecast_becomes_envelopes_with_no_run_asked_for(dso):
    dso.upload(model())
    dso.wait_for_import()
    dso.declare(*map(battery, HOMES))
    start = PRESENT + timedelta(hours=3)
    dso.forecast(interval(start))
    wait_for(lambda: dso.envelope(at=start)["source"] == "design", "the scheduler")
    assert dso.get(f"/v1/runs/{dso.envelope(at=start)['run_id']}")["automatic"]


def test_the_referee_calls_what_is_served_on_the_european_feeder_secure(shared, dso, tmp_path):
    case_path = shared / "cases" / "eulv-three-cohorts.json"
    case = json.loads(case_path.read_text())
    customers, start = case["customers"], PRESENT + timedelta(hours=2)
    master = (case_path.parent / case["network"].pop("path")).resolve()
    archive = BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as folder:
        for path in master.parent.rglob("*"):
            folder.write(path, path.relative_to(master.parent))
    dso.patch(FEEDER, {"policy": case["policy"], "schedule": {"automatic": False}})
    dso.upload(archive.getvalue(), "eulv.zip", case["network"])
    dso.wait_for_import()

    dso.register(*({"id": c["id"], "aggregator": c.get("cohort")} for c in customers))
    aggregators = {name: dso.as_role("aggregator", aggregator=name) for name in "abc"}
    devices = {c["id"]: dso.as_role("device", feeder="lane", customer=c["id"]) for c in customers}

    def fields(customer, prefix):
        return {k: v for k, v in customer.items() if k == "id" or k.startswith(prefix)}

    for name, aggregator in aggregators.items():
        members = [c for c in customers if c.get("cohort") == name]
        aggregator.declare(*(fields(c, "max_") | {"coordinated": True} for c in members))
    for customer in customers:
        if "cohort" not in customer:
            devices[customer["id"]].declare(fields(customer, "max_"))
    dso.forecast({"start": rfc3339(start), "customers": [fields(c, "load_") for c in customers]})
    run = dso.run(start)
    wait_for(lambda: dso.poll(run)["status"] not in ("queued", "running"), "the run")
    assert dso.poll(run)["status"] == "succeeded", dso.poll(run)

    served = {
        "status": "secure",
        "customers": [device.envelope(name, start) for name, device in devices.items()],
        "cohorts": [aggregator.cohort(name, start) for name, aggregator in aggregators.items()],
    }
    everyone = served["customers"] + served["cohorts"]
    assert {(each["run_id"], each["status"]) for each in everyone} == {(run["id"], "secure")}
    (tmp_path / "served.json").write_text(json.dumps(served))
    report = run_referee(shared, case_path, tmp_path / "served.json")
    assert report["secure"], report
    assert report["range_kw"] > 100

    # The run's own files give the same envelopes again, with no service.
    files = f"/v1/runs/{run['id']}"
    (tmp_path / "eulv.zip").write_bytes(dso.send("GET", f"{files}/model").content)
    (tmp_path / "case.json").write_text(dso.send("GET", f"{files}/case").text)
    replay = leeway("design", tmp_path / "case.json", "--out", tmp_path / "replayed.json")
    assert replay.returncode == 0, replay.stderr
    replayed = json.loads((tmp_path / "replayed.json").read_text())["summary"]
    assert replayed["range_kw"] == pytest.approx(report["range_kw"], rel=0.01)
