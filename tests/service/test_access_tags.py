"""Every route, with operators and viewers that are held to tags."""

import json
import re
from collections import defaultdict
from datetime import timedelta

import pytest

from app.intervals import rfc3339
from app.store.csip import CsipDevice, CsipSubscription
from app.store.tables import Customer, Feeder
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, on_sqlite, reading
from tests.service.test_access_by_route import guarded_routes

LFDI = "A" * 40
SPAN = {"start": rfc3339(NOON), "end": rfc3339(NOON + HALF_HOUR)}
ORDER = {**SPAN, "reason": "storm", "export_kw": 0}

# A route with no feeder in its path fails the test until it is in one of these.
BY_ID = {
    *("get_run", "cancel_run", "get_run_case", "get_run_result", "get_run_model"),
    *("change_key", "revoke_key", "lift_fleet_override", "get_override_progress", "get_upload"),
}
# Each with what it tells of the lane.
LISTS = {
    **dict.fromkeys(("list_feeders", "list_keys", "list_fleet_overrides", "list_audit"), "lane"),
    **dict.fromkeys(("get_status", "get_metrics", "list_editions"), "lane"),
    **dict.fromkeys(("list_csip_devices", "list_csip_subscriptions"), LFDI),
}
FOR_THE_WHOLE_FLEET = {
    *("change_csip_settings", "get_csip_client", "change_csip_client", "reset_csip_client"),
}
ABOUT_NO_FEEDER = {"get_current_key", "sign_out", "get_csip_settings"}
TRIED_BELOW = {"create_key", "create_feeder", "set_fleet_override", "post_fleet_measurements"}


@pytest.fixture
def east(lane):
    """The operator of one feeder. The lane's tags only resemble its own."""
    lane.patch(FEEDER, {"tags": ["west", "north-Öst_%", "öst_%2", "östra"]})
    lane.post("/v1/feeders", {"id": "hill", "tags": ["ÖST_%", "rural"]})
    return lane.as_role("operator", tags=["öst_%"])


@pytest.fixture
def lanes_objects(designed, east, service):
    designed.register({"id": "ash", "lfdi": LFDI})
    with service.database.writing() as session:
        session.add(CsipDevice(aggregator="", lfdi=LFDI, der_documents={}, registered_at=MORNING))
        texts = dict.fromkeys(("subscribed_resource", "notification_uri", "level"), "")
        names = {"client_lfdi": LFDI, "device_lfdi": LFDI, "feeder_id": "lane"}
        session.add(CsipSubscription(**texts, **names, topic="controls", list_limit=1))
    queued = {"json": {"readings": [reading("elm", 1)]}, "headers": {"Prefer": "respond-async"}}
    return {
        "feeder_id": "lane",
        "customer_id": "ash",
        "aggregator": "north",
        "lfdi": LFDI,
        "run_id": designed.get(f"{FEEDER}/runs")["items"][0]["id"],
        "key_id": designed.post(f"{FEEDER}/keys", {"customers": ["ash"]})["items"][0]["id"],
        "override_id": designed.post("/v1/overrides", ORDER | {"tags": ["west"]})["id"],
        "upload_id": designed.ask("POST", f"{FEEDER}/measurements", 202, **queued)["id"],
    }


def test_no_route_reaches_a_feeder_without_the_tag_until_it_is_given_it(lane, east, lanes_objects):
    routes = list(guarded_routes(lane.http))
    listed = BY_ID | set(LISTS) | FOR_THE_WHOLE_FLEET | ABOUT_NO_FEEDER | TRIED_BELOW
    assert {action for action, _, path in routes if "{feeder_id}" not in path} == listed
    viewer = lane.as_role("viewer", tags=["öst_%"])

    def ask(caller, method, path, **names):
        url = path.format_map(defaultdict(lambda: "1", lanes_objects | names))
        return caller.send(method, url, json={"expires_at": None} if "key_id" in path else None)

    for action, method, path in routes:
        caller = viewer if method == "GET" else east
        if action in FOR_THE_WHOLE_FLEET:
            assert "whole fleet" in ask(caller, method, path).json()["detail"], action
        elif action in LISTS:
            answer = ask(caller, method, path)
            assert (answer.status_code, LISTS[action] in answer.text) == (200, False), action
        elif action in BY_ID or "{feeder_id}" in path:
            name = re.search(r"\{(\w+)", path)[1]
            foreign, absent = ask(caller, method, path), ask(caller, method, path, **{name: "none"})
            assert foreign.status_code == 404 or "role aggregator" in foreign.text, action
            assert foreign.text == absent.text.replace("none", lanes_objects[name]), action
    viewer.get("/v1/feeders/a%00b", 404)

    lane.patch(FEEDER, {"tags": ["west", "öst_%"]})
    for action, method, path in routes:
        if method == "GET" and action not in FOR_THE_WHOLE_FLEET:
            answer = ask(viewer, method, path)
            assert answer.status_code == ask(lane, method, path).status_code, action
            assert answer.is_success or action not in BY_ID, action
            assert LISTS.get(action, "") in answer.text, action
    east.ask("DELETE", f"/v1/keys/{lanes_objects['key_id']}", 204)
    lane.patch(FEEDER, {"tags": []})
    viewer.envelope(status=404)


def test_no_key_that_it_issues_or_touches_reaches_further(lane, east):
    assert east.post("/v1/keys", {"role": "operator"})["tags"] == ["öst_%"]
    east.post("/v1/keys", {"role": "aggregator", "aggregator": "north", "feeder": "hill"})
    for status, key in (
        (403, {"role": "viewer", "tags": ["ÖST_%", "west"]}),
        (422, {"role": "viewer", "tags": []}),
        (403, {"role": "aggregator", "aggregator": "north"}),
        (403, {"role": "aggregator", "aggregator": "north", "feeder": "hill", "lfdi": LFDI}),
        (422, {"role": "aggregator", "aggregator": "north", "feeder": "lane"}),
        (422, {"role": "device", "feeder": "lane", "customer": "ash"}),
    ):
        east.post("/v1/keys", key, status)
    wider = [
        lane.post("/v1/keys", {"role": "viewer", "tags": t}) for t in (["öst_%", "west"], None)
    ]
    for key in wider:
        east.ask("DELETE", f"/v1/keys/{key['id']}", 404)
    roles = sorted(each["role"] for each in east.get("/v1/keys")["items"])
    assert roles == ["aggregator", "operator", "operator"]


@on_sqlite
def test_it_gives_and_takes_only_its_own_tags(lane, east, clock):
    for tags in (None, [], ["west"], ["öst_%", "west"]):
        east.post("/v1/feeders", {"id": "new", "tags": tags}, 403)
    for tags in ([], ["rural"], ["öst_%"], ["öst_%", "rural", "west"]):
        east.patch("/v1/feeders/hill", {"tags": tags}, 403)
    east.patch("/v1/feeders/hill", {"tags": ["Rural", "öst_%"]})
    lane.ask("DELETE", FEEDER, 204)
    clock.now += timedelta(seconds=1)
    east.post("/v1/feeders", {"id": "lane", "tags": ["öst_%"]})
    (entry,) = east.get("/v1/audit", feeder="lane")["items"]  # and none of its namesake's
    assert entry["action"] == "create_feeder"


def test_its_overrides_cover_its_own_feeders_and_it_lifts_no_wider_one(lane, east):
    assert "every feeder" in east.post("/v1/overrides", ORDER, 403)["detail"]
    east.post("/v1/overrides", ORDER | {"tags": ["rural"]}, 403)
    east.post("/v1/overrides", ORDER | {"feeders": ["hill", "lane"]}, 422)
    for reach in ({"tags": ["öst_%"]}, {"feeders": ["hill"]}):
        own = east.post("/v1/overrides", ORDER | reach)
        assert own["feeders"] == ["hill"]
        east.ask("DELETE", f"/v1/overrides/{own['id']}", 204)
    for reach in ({}, {"tags": ["rural"]}, {"feeders": ["hill", "lane"]}):
        wider = lane.post("/v1/overrides", ORDER | reach)
        east.ask("DELETE", f"/v1/overrides/{wider['id']}", 403)
    assert [each["feeders"] for each in east.get("/v1/overrides")["items"]] == [["hill"]] * 3
    progress = f"/v1/overrides/{wider['id']}/progress"
    assert (east.get(progress)["customers"], lane.get(progress)["customers"]) == (0, 4)


@on_sqlite
def test_its_readings_for_the_fleet_reach_only_its_own_feeders(lane, east):
    def post(customer, status):
        as_json = east.post("/v1/measurements", {"readings": [reading(customer, 1)]}, status)
        table = f"customer,start,end,site_kw\n{customer},{SPAN['start']},{SPAN['end']},1\n"
        options = {"content": table, "headers": {"Content-Type": "text/csv"}}
        return json.dumps([as_json, east.ask("POST", "/v1/measurements", status, **options)])

    assert post("ash", 422) == post("oak", 422).replace("oak", "ash")
    lane.patch(FEEDER, {"tags": ["öst_%"]})
    post("ash", 201)


@on_sqlite
def test_it_neither_takes_nor_learns_of_another_feeders_device(lane, east, service):
    with service.database.writing() as session:
        session.get_one(Feeder, "hill").network_id = session.get_one(Feeder, "lane").network_id
        session.add(Customer(feeder_id="hill", id="oak", position=0, aggregator="north"))
        at = {"feeder_id": "lane", "customer_id": "elm", "connection_point_id": "P1"}
        registered = {"aggregator": "north", "der_documents": {}, "registered_at": MORNING}
        session.add(CsipDevice(lfdi="B" * 40, **at, **registered))
    lane.register({"id": "ash", "lfdi": LFDI}, {"id": "elm", "connection_point_id": "P1"})
    for taken in ({"lfdi": LFDI}, {"lfdi": "B" * 40}, {"connection_point_id": "P1"}):
        body = {"customers": [{"id": "oak", **taken}]}
        refusal = east.patch("/v1/feeders/hill/customers", body, 409)["detail"]
        assert refusal.endswith("on a feeder outside your tags")
