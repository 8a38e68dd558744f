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
    answers = [json.loads(line) for line in lines if line.startswith("{")]
    feeders, register, _, periods, cohort, day, editions, *answers = answers
    total, point, around_lost, bounded, allocated, own, shrunk, _, report = answers
    assert [e["id"] for e in feeders["items"]] == [e["feeder"] for e in editions["items"]] != []
    assert [each["coordinated"] for each in periods["customers"]] == [True, True]
    assert len(day["items"]) >= 48
    assert {e["id"]: e["p_kw"] for e in bounded["customers"]}["house2"] == 0
    assert [each["shrunk"] for each in shrunk["items"]] == [True, True]
    assert len(register["items"]) == len(cohort["members"]) == 11
    assert (total["admissible"], total["total_kw"]) == (True, pytest.approx(30))
    assert (point["admissible"], len(around_lost["customers"])) == (False, 10)
    assert (allocated["state"], own["export_limited_by"]["kind"]) == ("in_force", "allocation")
    assert {each["customer"] for each in report["breaches"]} - {None} == {"house2"}


def test_the_clients_page(demo):
    program, watching = examples("client.md", "python")
    assert "wattle-street" in printed_by(demo, "aggregator", sys.executable, "-c", watching)
    setpoints = printed_by(demo, "aggregator", sys.executable, "-c", program).splitlines()
    assert sum(float(line.split()[1]) for line in setpoints) == pytest.approx(30)
    inverter, aggregator, day = examples("client.md", "sh")
    assert re.search(r"design: \+[1-9]", printed_by(demo, "device", "bash", "-e", "-c", inverter))
    printed = printed_by(demo, "aggregator", "bash", "-e", "-c", aggregator)
    after_kw, before_kw = re.search(r"house35: (\S+) kW of export, was (\S+)", printed).groups()
    assert float(after_kw) >= float(before_kw) > 0
    printed = printed_by(demo, "aggregator", "bash", "-e", "-c", day)
    assert re.search(r"wattle-street: 11 batteries earn [\d.]+ in 48 intervals", printed)
    assert "Dispatch until" in printed
