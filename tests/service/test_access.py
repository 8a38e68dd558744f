import pytest
from sqlalchemy import select

from app.operations.access import ROLES_BY_ACTION
from app.store.tables import ApiKey
from tests.service.driver import FEEDER, NOON, Caller, battery, model

# Written out apart from the service's own table: what each role may do beyond reading as the DSO.
READS_OWN = {"list_capabilities", "get_customer_envelope", "list_customer_envelopes"}
ALLOWED = {
    "device": READS_OWN | {"declare_capabilities"},
    "aggregator": READS_OWN
    | {"declare_capabilities", "list_customers", "get_cohort_envelope", "list_envelopes"},
}


def guarded_routes(http):
    names = {"feeder_id": "lane", "customer_id": "cedar", "aggregator": "north"}
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        for method, operation in methods.items():
            if path.startswith("/v1"):
                url = path.format(**names, run_id="none", key_id="none", override_id="none")
                yield operation["operationId"], method.upper(), url


def test_every_route_needs_a_known_key_before_it_reads_the_body(operator):
    routes = list(guarded_routes(operator.http))
    assert {action for action, _, _ in routes} == set(ROLES_BY_ACTION)
    for _, method, url in routes:
        answer = operator.http.request(method, url, content="{not json")
        assert (answer.status_code, answer.headers["www-authenticate"]) == (401, "Bearer")
        Caller(operator.http, "lw_unknown").ask(method, url, 401)


def test_every_route_refuses_the_wrong_roles(lane):
    callers = {
        "viewer": lane.as_role("viewer"),
        "aggregator": lane.as_role("aggregator", aggregator="north"),
        "device": lane.as_role("device", feeder="lane", customer="cedar"),
    }
    for action, method, url in guarded_routes(lane.http):
        for role, caller in callers.items():
            allowed = method == "GET" if role == "viewer" else action in ALLOWED[role]
            assert (caller.send(method, url).status_code != 403) == allowed, (role, action)


@pytest.mark.parametrize(
    "scope",
    [
        {"role": "aggregator", "aggregator": "south"},
        {"role": "device", "feeder": "lane", "customer": "BIRCH"},
    ],
)
def test_another_partys_customer_looks_like_no_customer(lane, scope):
    caller = lane.as_role(**scope)
    assert caller.envelope("Birch")["id"] == "birch"
    for ask in (
        lambda name: caller.envelope(name, status=404),
        lambda name: caller.get(f"{FEEDER}/customers/{name}/envelopes", 404),
        lambda name: caller.declare(battery("birch", max_export_kw=1), battery(name), status=404),
    ):
        assert str(ask("cedar")) == str(ask("nobody")).replace("nobody", "cedar")
    (own,) = caller.get(f"{FEEDER}/capabilities")["items"]
    assert (own["id"], own["max_export_kw"]) == ("birch", 10)


def test_an_aggregator_sees_only_its_own(lane, work):
    north = lane.as_role("aggregator", aggregator="north")
    assert [each["id"] for each in north.get(f"{FEEDER}/customers")["items"]] == ["cedar", "elm"]
    assert north.cohort()["members"] == ["cedar", "elm"]
    lane.as_role("aggregator", aggregator="south").cohort("north", status=404)
    lane.as_role("aggregator", aggregator="stranger").get(f"{FEEDER}/customers", 404)


def test_a_key_tied_to_one_feeder_does_not_open_another(lane, work):
    other = "/v1/feeders/other"
    lane.post("/v1/feeders", {"id": "other"})
    lane.upload(model(), feeder=other)
    work()
    lane.patch(f"{other}/customers", {"customers": [{"id": "cedar", "aggregator": "north"}]})
    url = f"{other}/customers/cedar/envelope"
    lane.as_role("aggregator", aggregator="north").get(url)
    lane.as_role("aggregator", aggregator="north", feeder="lane").get(url, 404)
    lane.as_role("device", feeder="lane", customer="cedar").get(url, 404)


def test_moving_a_customer_ends_access_declarations_and_the_polytope(lane, work):
    north = lane.as_role("aggregator", aggregator="north")
    lane.run()
    work()
    lane.register({"id": "elm", "aggregator": "south"})
    north.envelope("elm", status=404)
    assert "elm" not in [each["id"] for each in lane.get(f"{FEEDER}/capabilities")["items"]]
    cohort, box = north.cohort(at=NOON), north.envelope("cedar")
    assert cohort["members"] == ["cedar"]
    assert cohort["halfspaces"] == {
        "a_p": [[1], [-1], [0], [0]],
        "a_q": [[0], [0], [1], [-1]],
        "b": [box["export_kw"], box["import_kw"], 0, 0],
    }


def test_a_key_is_shown_once_stored_hashed_and_can_be_revoked(operator, service):
    issued = operator.post("/v1/keys", {"role": "viewer", "name": "control room"})
    viewer = Caller(operator.http, issued["key"])
    listed = viewer.all_pages("/v1/keys", limit=1)
    assert sorted(each["role"] for each in listed) == ["operator", "viewer"]
    with service.database.reading() as session:
        stored = session.execute(select(ApiKey.__table__)).all()
    assert issued["key"] not in f"{listed}{[tuple(row) for row in stored]}"
    operator.ask("DELETE", f"/v1/keys/{issued['id']}", 204)
    viewer.get("/v1/keys", 401)
    operator.ask("DELETE", f"/v1/keys/{issued['id']}", 404)


def test_a_deleted_feeders_keys_do_not_open_its_namesake(lane, work):
    device = lane.as_role("device", feeder="lane", customer="ash")
    done = lane.run()
    work()
    lane.run()
    lane.ask("DELETE", FEEDER, 204)
    lane.get(f"/v1/runs/{done['id']}", 404)
    assert lane.get("/v1/status")["queue"]["queued"] == 0
    lane.post("/v1/feeders", {"id": "lane"})
    device.envelope(status=401)
