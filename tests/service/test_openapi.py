"""Schemathesis against every route: no 500, and no answer off the schema."""

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_headers_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from app.intervals import rfc3339
from app.operations.access import ROLES_BY_ACTION
from tests.service.driver import HALF_HOUR, NOON, model, reading
from tests.service.plans import plan

CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_headers_conformance,
    response_schema_conformance,
]
EXAMPLES = 9


@pytest.mark.parametrize("new_database_url", ["postgres"], indirect=True)
def test_no_request_gets_a_500_or_an_answer_off_the_schema(lane, work):
    """On Postgres, which refuses values that SQLite would store."""
    run = lane.run()
    work()
    lane.measure(reading("ash", 50), reading("cedar", 50))
    readings, prefer = {"readings": [reading("elm", 1)]}, {"Prefer": "respond-async"}
    upload = lane.ask("POST", "/v1/measurements", 202, json=readings, headers=prefer)
    real = {
        "upload_id": upload["id"],
        "lfdi": "A" * 40,
        "feeder_id": "lane",
        "customer_id": "ash",
        "aggregator": "north",
        "run_id": run["id"],
        "plan_id": plan(lane, model(), valid_from=NOON + 9 * HALF_HOUR).rpartition("/")[2],
        "override_id": lane.override(customers=["elm"], export_kw=1)["id"],
        "key_id": lane.post("/v1/keys", {"role": "viewer"})["id"],
    }
    schema = schemathesis.openapi.from_asgi("/openapi.json", lane.http.app)
    operations = [each.ok() for each in schema.get_all_operations()]
    answered = set()

    def send(case):
        answer = case.call_and_validate(
            headers={"Authorization": f"Bearer {lane.key}"}, checks=CHECKS
        )
        if answer.status_code < 300:
            answered.add(case.operation.definition.raw["operationId"])

    def fuzz(operation):
        known = {name: value for name, value in real.items() if f"{{{name}}}" in operation.path}
        modes = schemathesis.GenerationMode
        cases = st.one_of(
            operation.as_strategy(path_parameters=known),
            operation.as_strategy(modes.NEGATIVE, path_parameters=known),
            operation.as_strategy(),
        )

        @settings(
            max_examples=EXAMPLES,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(cases)
        def each_case(case):
            send(case)

        if operation.method == "get":
            send(operation.Case(path_parameters=known, query={"at": rfc3339(NOON)}))
        each_case()

    # Reads come while there is most to read, and the feeder is deleted last.
    order = {"get": 0, "delete": 2}
    for operation in sorted(operations, key=lambda o: (order.get(o.method, 1), -len(o.path))):
        fuzz(operation)
    assert answered >= {name for name in ROLES_BY_ACTION if name.startswith(("get_", "list_"))}
