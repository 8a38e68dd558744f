"""The example programs as processes. They go by the real time, and so does the service here."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from app.intervals import interval_at
from tests.service.driver import FEEDER, HALF_HOUR, interval
from tests.support import REPOSITORY
from tests.support.servers import free_port, running, wait_for


@pytest.fixture
def now(lane, work, clock):
    """The next three hours are designed alike. The first is final, as a test may run into it."""
    clock.now = datetime.now(UTC)
    present = interval_at(clock.now, HALF_HOUR).start
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 45}})
    lane.forecast(*(interval(present + n * HALF_HOUR) for n in range(6)))
    lane.run(present, 6)
    work()
    return clock.now


def command(name, *arguments):
    return [sys.executable, REPOSITORY / "examples" / f"{name}.py", *map(str, arguments)]


def run(key, *arguments):
    options = {"env": os.environ | {"KEY": key}, "capture_output": True, "text": True}
    return subprocess.run(command(*arguments), timeout=120, **options)


@contextmanager
def inverter(key, address, output):
    arguments = (address, "lane", "ash", "--want-kw", 10, "--poll-s", 0.2)
    with (
        output.open("w") as lines,
        running(
            command("inverter", *arguments),
            env=os.environ | {"KEY": key},
            stdout=lines,
            stderr=lines,
        ),
    ):
        yield lambda text: wait_for(lambda: re.search(text, output.read_text()), text, 60)


def test_the_inverter_follows_reports_and_rides_out_a_refusal(
    lane, now, address, ash_key, tmp_path
):
    export_kw, later = lane.envelope(at=now)["export_kw"], now + timedelta(hours=1)

    def reported_kw():
        readings = lane.all_pages(f"{FEEDER}/measurements", from_=now, to=later)
        return {round(each["site_kw"], 3) for each in readings}

    with inverter(ash_key["key"], address, tmp_path / "output") as wait_to_print:
        shown_kw = float(wait_to_print(r"design: (\S+) kW")[1])
        assert 1 < shown_kw == pytest.approx(export_kw, abs=0.01)
        wait_for(reported_kw, "a reading")
        assert lane.compliance(now, later, tolerance_kw=0)["breaches"] == []
        lane.override(now, later, export_kw=0.75)
        wait_to_print(r"override: \+0.750 kW")
        wait_for(lambda: 0.25 in reported_kw(), "a reading under the override")
        lane.ask("DELETE", f"/v1/keys/{ash_key['id']}", 204)
        wait_to_print(r"(?s)(Out of touch: the key is unknown.*){3}")
    assert "fallback" not in (tmp_path / "output").read_text()


def test_the_inverter_falls_back_without_a_final_envelope(lane, now, clock, address, ash_key):
    lane.register({"id": "ash", "fallback_export_kw": 0.25})
    clock.now = now - timedelta(hours=2)  # to the service, the present interval is provisional
    for url, setting in ((address, "+0.750"), (f"http://127.0.0.1:{free_port()}", "+0.500")):
        done = run(ash_key["key"], "inverter", url, "lane", "ash", "--want-kw", 10, "--for-s", 0.3)
        assert done.returncode == 0, done.stderr
        assert re.findall(r"UTC (.*)", done.stdout) == [f"fallback: {setting} kW"]


def test_the_aggregator_dispatches_and_reshapes(lane, now, address, north_key):
    arguments = ("aggregator", address, "lane", "north", "--total-kw", 50)
    done = run(north_key, *arguments, "--favour", "Elm")
    assert done.returncode == 0, done.stderr
    total_kw = float(re.search(r"UTC: (\S+) kW, the nearest to", done.stdout)[1])
    assert total_kw == pytest.approx(lane.cohort(at=now)["export_kw"], abs=0.002)
    after_kw, before_kw = map(
        float, re.search(r"elm: (\S+) kW of .* was (\S+)", done.stdout).groups()
    )
    (served,) = (
        each
        for each in lane.all_pages(f"{FEEDER}/customers/elm/envelopes")
        if (each["export_limited_by"] or {}).get("kind") == "allocation"
    )
    assert before_kw < after_kw == pytest.approx(served["export_kw"], abs=5e-4)
    assert "Without readings: cedar, elm" in done.stdout

    refused = run(north_key, *arguments, "--lost", "ash")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert refused.stderr == "lost[0]: the cohort has no member 'ash' (status 404)\n"
    assert "the key is empty" in run("", *arguments).stderr
