"""Every route of the application, with every role and with another party's objects."""

import json

import pytest
from fastapi.routing import iter_route_contexts

from app.intervals import rfc3339
from app.operations.access import ROLES_BY_ACTION
from tests.service.driver import HALF_HOUR, HOMES, NOON, Caller, battery, model, reading

# Written out apart from the service's own table. A new route is the DSO's until it is listed here.
OPEN = {"check_alive", "check_ready", "check_sign_in", "start_sign_in", "sign_in"}
FOR_DEVICES = {
    "declare_capabilities",
    "list_capabilities",
    "get_customer_envelope",
    "get_volt_var",
    "list_customer_envelopes",
    "post_measurements",
    "post_fleet_measurements",
    "get_upload",
    "list_measurements",
}
OF_FEEDERS = {"list_feeders", "list_editions"}  # they name no object
FOR_AGGREGATORS_ALONE = {"set_allocation", "set_allocations", "withdraw_allocation"}
FOR_AGGREGATORS = (
    FOR_DEVICES
    | FOR_AGGREGATORS_ALONE
    | {
        "list_customers",
        "list_feeders",
        "list_editions",
        "get_cohort_envelope",
        "list_cohort_envelopes",
        "list_allocations",
        "list_envelopes",
        "dispatch_cohort",
        "get_allocation",
        "get_compliance",
        "get_energy",
    }
)

# For each write that is not the DSO's alone, a well-formed body about a given customer.
BODIES = {
    "declare_capabilities": lambda customer: {"customers": [battery(customer)]},
    "post_measurements": lambda customer: {"readings": [reading(customer, 50)]},
    "post_fleet_measurements": lambda customer: {"readings": [reading(customer, 50)]},
    "dispatch_cohort": lambda customer: {"customers": [{"id": customer, "p_kw": 1}]},
    "set_allocation": lambda customer: {
        "customers": [{"id": customer, "export_kw": 0.5, "import_kw": 0}]
    },
    "set_allocations": lambda customer: {
        "periods": [{"at": rfc3339(NOON), **BODIES["set_allocation"](customer)}]
    },
}

OWN = {"feeder_id": "lane", "customer_id": "birch", "aggregator": "south"}
ANOTHERS = {"feeder_id": "other", "customer_id": "cedar", "aggregator": "north"}
NO_SUCH = dict.fromkeys(("upload_id", "run_id", "key_id", "override_id"), "none") | {
    "lfdi": "0" * 40,
    "plan_id": "0",
}
# Words that only another party's customers, the network or a fixed load would bring.
SECRETS = ("ash", "cedar", "elm", "north", "pole", "span0", "span1", "load_kw", "other", "v_max")

PARTIES = pytest.mark.parametrize(
    ("scope", "actions"),
    [
        ({"role": "aggregator", "aggregator": "south"}, FOR_AGGREGATORS),
        ({"role": "device", "feeder": "lane", "customer": "birch"}, FOR_DEVICES),
    ],
    ids=["aggregator", "device"],
)


def guarded_routes(http):
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        for method, operation in methods.items():
            if operation["operationId"] not in OPEN:
                yield operation["operationId"], method.upper(), path


def attempt(caller, action, method, path, names):
    return caller.send(
        method,
        path.format(**names),
        params={"at": rfc3339(NOON), "to": rfc3339(NOON + HALF_HOUR)},
        json=BODIES[action](names["customer_id"]) if action in BODIES else None,
    )


@pytest.fixture
def two_feeders(lane, work):
    """`south` coordinates birch on the lane, and has nothing on the other feeder."""
    lane.declare(battery("birch", coordinated=True))
    lane.post("/v1/feeders", {"id": "other"})
    lane.upload(model(), feeder="/v1/feeders/other")
    lane.run()
    work()
    lane.measure(*(reading(home, 60, (0, 10)) for home in HOMES))
    assert lane.envelope("birch")["export_limited_by"]["element"].startswith("pole")
    return lane


def test_every_route_needs_a_known_key_before_it_reads_the_body(operator):
    routes = list(guarded_routes(operator.http))
    assert {action for action, _, _ in routes} == set(ROLES_BY_ACTION)
    for _, method, path in routes:
        url = path.format(**OWN, **NO_SUCH)
        answer = operator.http.request(method, url, content="{not json")
        assert (answer.status_code, answer.headers["www-authenticate"]) == (401, "Bearer")
        Caller(operator.http, "lw_unknown").ask(method, url, 401)


def test_no_route_escapes_these_tests_by_staying_out_of_the_document(operator):
    served = {route.name for route in iter_route_contexts(operator.http.app.routes)}
    assert served == set(ROLES_BY_ACTION) | OPEN | {"openapi", "dashboard", "reference", "asset"}


def test_every_route_admits_its_roles_and_no_others(lane):
    callers = {
        "operator": lane,
        "viewer": lane.as_role("viewer"),
        "aggregator": lane.as_role("aggregator", aggregator="south"),
        "device": lane.as_role("device", feeder="lane", customer="birch"),
    }
    for action, method, path in guarded_routes(lane.http):
        allowed = {
            "operator": action not in FOR_AGGREGATORS_ALONE,
            "viewer": method == "GET" or action == "sign_out",
            "aggregator": action in FOR_AGGREGATORS,
            "device": action in FOR_DEVICES,
        }
        for role, caller in callers.items():
            status = caller.send(
                method, path.format(**dict.fromkeys(OWN, "none"), **NO_SUCH)
            ).status_code
            assert status == 403 if not allowed[role] else status not in (401, 403, 500), action


@PARTIES
def test_another_partys_object_is_answered_like_none(two_feeders, scope, actions):
    caller, tried = two_feeders.as_role(**scope), set()
    for action, method, path in guarded_routes(caller.http):
        for name, anothers in ANOTHERS.items():
            is_named = f"{{{name}}}" in path or (name == "customer_id" and action in BODIES)
            if action in actions and is_named:
                foreign, absent = (
                    attempt(caller, action, method, path, OWN | {name: value})
                    for value in (anothers, "nobody")
                )
                assert foreign.status_code == 404, (action, name)
                assert foreign.text == absent.text.replace("nobody", anothers), (action, name)
                tried.add(action)
    assert tried == actions - {"get_upload"} - OF_FEEDERS  # test_meter_uploads.py has uploads


@PARTIES
def test_a_partys_own_answers_tell_nothing_of_others_or_the_network(two_feeders, scope, actions):
    caller = two_feeders.as_role(**scope)
    for action, method, path in guarded_routes(caller.http):
        if action in actions - {"get_upload"}:
            answer = attempt(caller, action, method, path, OWN)
            assert answer.is_success, (action, answer.text)
            own = "lane" if action in OF_FEEDERS else "birch"
            assert own in answer.text or action.startswith(("post_", "withdraw_"))
            assert not [word for word in SECRETS if f'"{word}' in answer.text], action
    assert caller.envelope("birch")["export_limited_by"]["element"] is None


def test_a_new_aggregator_is_not_told_of_the_one_before(two_feeders):
    two_feeders.register({"id": "cedar", "aggregator": "south"})
    south = two_feeders.as_role("aggregator", aggregator="south")
    assert "north" not in json.dumps([south.envelope("cedar"), south.cohort("south")])
