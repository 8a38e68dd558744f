"""Bad input gets a problem that names the cause, and stores nothing."""

import json
from datetime import timedelta

import pytest
from sqlalchemy import select

from app.store.tables import Table
from tests.service.driver import FEEDER, HALF_HOUR, NOON, battery, interval, model

LATER = NOON + 4 * HALF_HOUR
SPAN = {"start": "2131-03-04T12:00:00Z", "end": "2131-03-04T13:00:00Z"}
GOOD = battery("birch", max_export_kw=1)
LFDI = "AB" * 20

REFUSALS = {
    "POST /v1/keys": [
        ({"role": "root"}, 422, "role: should be 'operator'"),
        ({"role": "device", "feeder": "lane"}, 422, "needs customer"),
        ({"role": "viewer", "aggregator": "north"}, 422, "takes no aggregator"),
        ({"role": "device", "feeder": "lane", "customer": "oak"}, 422, "no customer 'oak'"),
    ],
    "POST /v1/feeders": [
        ({"id": "lane"}, 409, "already a feeder 'lane'"),
        ({"id": "a/b"}, 422, "id: is used in URLs"),
        ({"id": "x", "name": "a\x00b"}, 422, "name: must not hold control"),
        ({"id": "x", "name": "\ud800"}, 422, "name: "),
        ({"id": "x", "timezone": "../etc"}, 422, "timezone: must be an IANA"),
        ({"id": "x", "schedule": {"interval_minutes": 7}}, 422, "schedule.interval_minutes"),
        ({"id": "x", "policy": {"ac_secure": False}}, 422, "policy.ac_secure"),
        ({"id": "x", "polcy": {}}, 422, "polcy: is not a known field"),
        ([], 422, "body: "),
    ],
    f"PATCH {FEEDER}": [
        ({"name": "New", "policy": {"v_max_pu": 0.9}}, 422, "must be below v_max_pu"),
        ({"policy": {"reactive_setpoints": "optimised"}}, 422, "policy.reactive_setpoints"),
        ({"name": "New", "schedule": {"interval_minutes": 5}}, 409, "schedule.interval_minutes"),
    ],
    f"PATCH {FEEDER}/customers": [
        ({"customers": [{"id": "ash", "export_weight": 1}, {"id": "oak"}]}, 422, "'oak'"),
        ({"customers": [{"id": "ash"}, {"id": "ASH"}]}, 422, "'ash' is listed twice"),
        ({"customers": [{"id": "ash", "fallback_export_kw": -1}]}, 422, "(customer 'ash')"),
        ({"customers": [{"id": i, "lfdi": LFDI} for i in ("ash", "elm")]}, 409, "[1].lfdi"),
    ],
    f"POST {FEEDER}/capabilities": [
        ({"customers": [GOOD, battery("oak")]}, 422, "customers[1].id: there is no customer"),
        ({"customers": [GOOD, battery("ash", coordinated=True)]}, 422, "'ash' has no aggregator"),
        ({"customers": [battery("ash", max_export_kw=float("nan"))]}, 422, "max_export_kw"),
        ({"customers": [battery("ash", max_export_kw=True)]}, 422, "max_export_kw"),
        ({"customers": [{"id": "ash"}]}, 422, "max_export_kw: is required"),
        (
            {"customers": [GOOD], "valid_from": SPAN["end"], "valid_until": SPAN["start"]},
            422,
            "valid_until: must be after",
        ),
    ],
    f"POST {FEEDER}/forecasts": [
        ({"intervals": [interval(LATER), interval(LATER)]}, 422, "[1].start"),
        ({"intervals": [interval(LATER + timedelta(minutes=7))]}, 422, "30-minute intervals"),
        ({"intervals": [interval(LATER, homes=["ash", "oak"])]}, 422, "customers[1].id"),
        ({"intervals": [interval(LATER, load_kw=float("inf"))]}, 422, "(customer 'ash')"),
        ({"intervals": [interval(LATER) | {"start": "2131-03-04T15:00:00"}]}, 422, "an offset"),
        ({"intervals": []}, 422, "intervals: "),
    ],
    f"POST {FEEDER}/runs": [
        (SPAN | {"end": SPAN["start"]}, 422, "end: must be after start"),
        (SPAN | {"end": "2132-01-01T00:00:00Z"}, 422, "2016 intervals at most"),
        (SPAN | {"end": "9999-12-31T23:59:59-10:00"}, 422, "end: must be in the years"),
        (SPAN | {"start": 1930000000}, 422, "start: must be an RFC 3339"),
        (SPAN | {"policy": {"ac_secure": False}}, 422, "`publish: false`"),
    ],
}


def everything(service):
    with service.database.reading() as session:
        return [session.execute(select(table)).all() for table in Table.metadata.sorted_tables]


@pytest.mark.parametrize("route", REFUSALS)
def test_refusals_name_the_cause_and_store_nothing(lane, service, route):
    before = everything(service)
    for body, status, cause in REFUSALS[route]:
        headers = {"Content-Type": "application/json"}
        problem = lane.ask(*route.split(), status, content=json.dumps(body), headers=headers)
        assert cause in problem["detail"]
    assert everything(service) == before


def test_bad_uploads(lane, service):
    before = everything(service)
    assert "model: the file is empty" in lane.upload("", status=422)["detail"]
    problem = lane.upload(model(), settings={"source_pu": 240}, status=422)
    assert problem["errors"][0]["where"] == "settings.source_pu"
    problem = lane.ask(
        "PUT", f"{FEEDER}/network", 422, files={"model": ("a.dss", "x")}, data={"settings": "{"}
    )
    assert problem["errors"][0]["where"] == "settings"
    assert "model: is required" in lane.ask("PUT", f"{FEEDER}/network", 422)["detail"]
    assert "1 MB" in lane.upload("x" * 2**21, status=413)["detail"]
    assert everything(service) == before


def test_bodies_that_are_not_json(operator):
    def post(content, status, media_type="application/json"):
        headers = {"Content-Type": media_type}
        return operator.ask("POST", "/v1/feeders", status, content=content, headers=headers)

    assert "is not JSON" in post('{"id": ', 400)["detail"]
    assert "application/json" in post("id=x", 415, "application/x-www-form-urlencoded")["detail"]
    post(b'{"id": "\xff"}', 400)
    post("[" * 100_000, 400)
    post(iter([b" " * 2**20, b" " * 10]), 413)


def test_bad_queries(lane):
    schedule = f"{FEEDER}/customers/ash/envelopes"
    assert "at: must be an RFC 3339" in lane.envelope(at="noon", status=422)["detail"]
    assert "at: " in lane.envelope(at="2131-02-30T00:00:00Z", status=422)["detail"]
    assert "to: must be after" in lane.get(schedule, 422, from_=LATER, to=NOON)["detail"]
    assert "cursor" in lane.get(schedule, 422, cursor="é?")["detail"]
    assert "limit" in lane.get(schedule, 422, limit=0)["detail"]
    lane.get("/v1/feeders/a%00b", 422)
    lane.get("/v1/nothing", 404)
    lane.ask("PUT", "/v1/status", 405)


def test_inputs_wait_for_a_network(operator):
    operator.post("/v1/feeders", {"id": "lane"})
    for problem in (
        operator.register({"id": "ash"}, status=409),
        operator.declare(battery("ash"), status=409),
        operator.forecast(interval(NOON), status=409),
        operator.run(status=409),
        operator.get(f"{FEEDER}/network/model", 404),
    ):
        assert "has no network yet" in problem["detail"]
    assert set(operator.alerts()) == {"no_network"}
