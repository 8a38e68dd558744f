"""The audit log and `Idempotency-Key`."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from sqlalchemy import select

from app.intervals import rfc3339
from app.store.tables import AuditEntry, Receipt
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, battery, model

RUN = {"start": rfc3339(NOON), "end": rfc3339(NOON + HALF_HOUR)}
RUNS = f"{FEEDER}/runs"
ONCE = {"Idempotency-Key": "once"}


def test_the_audit_log_says_who_changed_what_and_when(lane, clock):
    device = lane.as_role("device", feeder="lane", customer="ash", name="ash's inverter")
    clock.now += timedelta(hours=1)
    device.declare(battery("ash"))
    device.declare(battery("elm"), status=404)
    override = lane.override(export_kw=1)
    lane.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204, headers={"X-Request-Id": "r1"})
    lane.ask("DELETE", FEEDER, 204)
    deleted, lifted, capped, declared = lane.all_pages("/v1/audit", from_=clock.now, limit=3)
    assert (deleted["action"], deleted["feeder"]) == ("delete_feeder", "lane")
    assert lifted["object_id"] == capped["object_id"] == override["id"]
    assert (lifted["request"]["id"], capped["request"]["body"]["reason"]) == ("r1", "works")
    who = [declared[field] for field in ("role", "key_name", "customer", "time")]
    assert who == ["device", "ash's inverter", "ash", rfc3339(clock.now)]
    assert lane.all_pages("/v1/audit", key_id=declared["key_id"]) == [declared]
    assert lane.all_pages("/v1/audit", feeder="other") == []
    lane.post("/v1/feeders", {"id": "other"})
    assert [each["action"] for each in lane.all_pages("/v1/audit", feeder="other")] == [
        "create_feeder"
    ]
    assert lane.all_pages("/v1/audit", to=MORNING) == []


def test_a_large_body_is_audited_by_its_hash(operator):
    body = b'{"id": "lane"}' + b" " * 70_000
    operator.ask(
        "POST", "/v1/feeders", 201, content=body, headers={"Content-Type": "application/json"}
    )
    (entry,) = operator.all_pages("/v1/audit", action="create_feeder")
    assert entry["request"]["body"] is None
    assert entry["request"]["body_sha256"] == hashlib.sha256(body).hexdigest()


def test_a_write_that_cannot_be_audited_is_not_made(lane, monkeypatch):
    def fail(*_):
        raise RuntimeError("no audit")

    with monkeypatch.context() as patched, pytest.raises(RuntimeError, match="no audit"):  # noqa: PT012
        patched.setattr("app.api.writes.record_write", fail)
        lane.send("POST", RUNS, json=RUN, headers=ONCE)
    assert lane.get(RUNS)["items"] == []
    lane.ask("POST", RUNS, 202, json=RUN, headers=ONCE)


def test_a_repeated_write_gets_the_first_answer_and_does_nothing(lane, work):
    first = lane.send("POST", RUNS, json=RUN, headers=ONCE)
    work()
    again = lane.send("POST", RUNS, json=RUN, headers=ONCE)
    assert (again.status_code, again.json()) == (202, first.json())
    assert (
        dict(again.headers).items()
        >= {
            "location": first.headers["location"],
            "content-type": "application/json",
            "idempotent-replayed": "true",
        }.items()
    )
    assert len(lane.get(RUNS)["items"]) == len(lane.all_pages("/v1/audit", action="start_run")) == 1
    other = lane.ask("POST", RUNS, 422, json=RUN | {"publish": False}, headers=ONCE)
    assert other["errors"][0]["where"] == "Idempotency-Key"
    lane.as_role("operator").ask("POST", RUNS, 202, json=RUN, headers=ONCE)
    assert len(lane.get(RUNS)["items"]) == 2


def test_twins_at_the_same_moment_make_one_run(lane):
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda _: lane.ask("POST", RUNS, 202, json=RUN, headers=ONCE), range(8))
        assert {each["id"] for each in answers} == {run["id"] for run in lane.get(RUNS)["items"]}
    assert len(lane.get(RUNS)["items"]) == 1


def test_uploads_and_deletions_can_be_repeated(imported):
    for _ in range(2):  # the client picks a new boundary each time
        files = {"model": ("lane.dss", model())}
        imported.ask("PUT", f"{FEEDER}/network", 202, files=files, headers=ONCE)
    assert imported.get("/v1/status")["queue"]["queued"] == 1
    for _ in range(2):
        imported.ask("DELETE", FEEDER, 204, headers={"Idempotency-Key": "gone"})


def test_a_refused_write_does_not_use_up_its_idempotency_key(operator):
    operator.ask("POST", RUNS, 404, json=RUN, headers=ONCE)
    operator.ask(
        "POST", "/v1/feeders", 422, json={"id": "a"}, headers={"Idempotency-Key": "x" * 256}
    )
    operator.ask("POST", "/v1/feeders", 201, json={"id": "a"}, headers=ONCE)


def test_a_repeated_request_for_a_key_neither_issues_nor_keeps_one(operator, service):
    issued = operator.ask("POST", "/v1/keys", 201, json={"role": "viewer"}, headers=ONCE)
    again = operator.ask("POST", "/v1/keys", 409, json={"role": "viewer"}, headers=ONCE)
    assert issued["id"] in again["detail"]
    assert len(operator.get("/v1/keys")["items"]) == 2
    with service.database.reading() as session:
        kept = [
            tuple(r) for t in (Receipt, AuditEntry) for r in session.execute(select(t.__table__))
        ]
    assert issued["id"] in str(kept)
    assert issued["key"] not in str(kept)
