"""Metrics, the alert rules that use them, and logs."""

import json
import logging
import re
from datetime import timedelta

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from app.logs import JsonFormatter
from tests.service.driver import FEEDER, HALF_HOUR, NOON, interval, model
from tests.support import REPOSITORY


def scrape(caller):
    answer = caller.send("GET", "/metrics")
    assert answer.status_code == 200
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(answer.text)
        for sample in family.samples
    }


def test_metrics_follow_the_service_and_the_rules_use_only_those(lane, work, clock):
    odd = 'a "b" \\ {c}'
    lane.post("/v1/feeders", {"id": odd})
    lane.upload(model(), feeder=f"/v1/feeders/{odd}")
    clock.now = NOON
    lane.forecast(interval(NOON + HALF_HOUR, load_kw=4))
    run = lane.run(intervals=3)
    work()
    lane.run(publish=False)
    clock.now += timedelta(seconds=100)
    lane.post("/v1/keys", {"role": "viewer", "expires_at": (NOON + HALF_HOUR).isoformat()})
    metrics = scrape(lane.as_role("viewer"))
    slowest_s = max(each["summary"]["design_s"] for each in lane.poll(run)["intervals"][:2])
    expected = {
        ("leeway_coverage_seconds", "lane"): 3500,
        ("leeway_stressed_intervals", "lane"): 1,
        ("leeway_in_fallback", "lane"): 0,
        ("leeway_in_fallback", odd): 1,
        ("leeway_feeder_alert", "missing_forecast", "lane", "warning"): 1,
        ("leeway_jobs", "queued"): 1,
        ("leeway_next_key_expiry_seconds",): 1700,
        ("leeway_queue_age_seconds",): 100,
        ("leeway_processes", "worker"): 0,
        ("leeway_recent_designs", "failed"): 1,
        ("leeway_recent_designs", "succeeded"): 2,
        ("leeway_design_seconds", "max"): slowest_s,
    }
    assert {name: metrics[name] for name in expected} == expected
    (group,) = yaml.safe_load((REPOSITORY / "deploy" / "alerts.yml").read_text())["groups"]
    used = {name for rule in group["rules"] for name in re.findall(r"leeway_\w+", rule["expr"])}
    assert used == {name for name, *_ in metrics} - {"leeway_jobs"}


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.DEBUG, "app")
    caplog.handler.setFormatter(JsonFormatter())
    return lambda: [json.loads(line) for line in caplog.text.splitlines()]


def test_logs_carry_request_and_run_ids_and_never_a_key(lane, work, logged):
    run = lane.run()
    work()
    lost = lane.send("DELETE", f"/v1/keys/{lane.key}", headers={"X-Request-Id": lane.key})
    lane.send("GET", f"{FEEDER}?key={lane.key}", headers={"X-Request-Id": "from-the-proxy"})
    *_, done, refused, read = logged()
    assert (done["message"], done["run_id"]) == ("job done", run["id"])
    assert (refused["request_id"], refused["status"]) == (lost.headers["x-request-id"], 404)
    assert (read["request_id"], read["level"]) == ("from-the-proxy", "debug")
    assert read["key_id"] == lane.get("/v1/keys")["items"][0]["id"]
    assert lane.key[3:] not in str(logged())
