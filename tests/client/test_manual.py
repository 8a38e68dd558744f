"""The examples of docs/aggregator.md and docs/client.md, as they stand, on `leeway demo`."""

import json
import os
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest

from leeway_client import Client
from tests.support import REPOSITORY, missing
from tests.support.manual import examples
from tests.support.servers import LEEWAY, running, wait_for


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Its address and its keys by role, once it has designed as far ahead as the examples go."""
    output = tmp_path_factory.mktemp("demo") / "output"
    with output.open("w") as stdout, running([LEEWAY, "demo", "--port", 0], stdout=stdout) as demo:
        wait_for(lambda: "house29" in output.read_text() or demo.poll(), "the demo", 600)
        keys = dict(re.findall(r"# (\w+): .*\n.*Bearer (\S+)'", output.read_text()))
        url = re.search(r"running at (\S+)/ ", output.read_text())[1]
        client = Client(url, keys["device"], "wattle-street")
        ahead = datetime.now(UTC) + timedelta(hours=2.5)
        wait_for(lambda: client.envelope("house29", at=ahead).run_id, "the designs")
        yield url, keys


def printed_by(demo, role, *command):
    url, keys = demo
    path = f"{LEEWAY.parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"URL": url, "KEY": keys[role], "PATH": path}
    return subprocess.check_output(command, cwd=REPOSITORY, env=env, text=True, timeout=240)


def test_the_aggregators_page(demo):
    if not shutil.which("curl"):
        missing("curl")
    script = "".join(examples("aggregator.md", "sh"))
    lines = printed_by(demo, "aggregator", "bash", "-e", "-c", script).splitlines()
    register, _, cohort, total, point, around_lost, allocated, own, _, report = (
        json.loads(line) for line in lines if line.startswith("{")
    )
    assert len(register["items"]) == len(cohort["members"]) == 11
    assert (total["admissible"], total["total_kw"]) == (True, pytest.approx(30))
    assert (point["admissible"], len(around_lost["customers"])) == (False, 10)
    assert (allocated["state"], own["export_limited_by"]["kind"]) == ("in_force", "allocation")
    assert {each["customer"] for each in report["breaches"]} - {None} == {"house2"}


def test_the_clients_page(demo):
    (program,) = examples("client.md", "python")
    setpoints = printed_by(demo, "aggregator", sys.executable, "-c", program).splitlines()
    assert sum(float(line.split()[1]) for line in setpoints) == pytest.approx(30)
    inverter, aggregator = examples("client.md", "sh")
    assert re.search(r"design: \+[1-9]", printed_by(demo, "device", "bash", "-e", "-c", inverter))
    printed = printed_by(demo, "aggregator", "bash", "-e", "-c", aggregator)
    after_kw, before_kw = re.search(r"house35: (\S+) kW of export, was (\S+)", printed).groups()
    assert float(after_kw) >= float(before_kw) > 0
