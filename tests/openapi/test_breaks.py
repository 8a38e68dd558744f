"""The check itself, on changes to the real document."""

import copy

import pytest

from tests.openapi.breaks import breaks
from tests.openapi.document import served

GONE = object()
NUMBER, NULL = {"type": "number"}, {"type": "null"}
AUDIT = "paths|/v1/audit|get"
DISPATCH = "paths|/v1/feeders/{feeder_id}/cohorts/{aggregator}/dispatch|post"
MEASURE = "paths|/v1/feeders/{feeder_id}/measurements|post"


def schema(name, *rest):
    return "|".join(["components", "schemas", name, *rest])


def field(name, field_name, *rest):
    return schema(name, "properties", field_name, *rest)


def plus(*more):
    return lambda old: [*old, *more]


def without(value):
    return lambda old: [each for each in old if each != value]


def parameter(**more):
    return plus({"name": "new", "in": "query", "schema": NUMBER, **more})


BREAKING = [
    ("paths|/v1/audit", GONE, "GET /v1/audit: was removed"),
    ("paths|/v1/keys|post", GONE, "POST /v1/keys: was removed"),
    (f"{AUDIT}|operationId", "other", "operationId"),
    ("paths|/healthz|get|security", [{"key": []}], "needs other credentials"),
    ("components|securitySchemes|key|scheme", "basic", "security scheme key changed"),
    (f"{AUDIT}|parameters", lambda old: old[1:], "query parameter from was removed"),
    (f"{AUDIT}|parameters", parameter(required=True), "query parameter new is now required"),
    (f"{AUDIT}|parameters|0|required", True, "is now required"),
    (f"{AUDIT}|parameters|0|schema", NUMBER, "can no longer be string"),
    (f"{AUDIT}|requestBody", {"required": True, "content": {}}, "a body is now required"),
    (f"{MEASURE}|requestBody|content|text/csv", GONE, "body is no longer text/csv"),
    (f"{DISPATCH}|responses|200", GONE, "answer 200 was removed"),
    (f"{DISPATCH}|responses|202", {}, "a new way to succeed"),
    (f"{MEASURE}|responses|200", {}, "a new way to succeed"),
    # What is sent
    (field("Reading", "voltage_v"), GONE, "body.readings[].voltage_v was removed"),
    (schema("Reading", "required"), plus("site_kvar"), "site_kvar is now required"),
    (field("Reading", "site_kw", "type"), "integer", "site_kw can no longer be number"),
    (field("Reading", "site_kvar", "anyOf"), without(NULL), "can no longer be null"),
    (field("Reading", "site_kw", "maximum"), 10, "narrowed by its maximum"),
    (field("Reading", "site_kw", "exclusiveMinimum"), 0, "narrowed by its exclusiveMinimum"),
    (field("Reading", "customer", "maxLength"), 20, "narrowed by its maxLength"),
    (field("Reading", "customer", "pattern"), "^a", "narrowed by its pattern"),
    (field("Reading", "customer", "enum"), ["ash"], "narrowed by its enum"),
    (field("NewReadings", "readings", "minItems"), 2, "narrowed by its minItems"),
    (field("Schedule", "interval_minutes", "enum"), without(5), "lost the value 5"),
    (field("Schedule", "horizon_hours", "default"), 12, "has another default"),
    (field("Reading", "site_kw", "not"), {"const": 0}, "has another not"),
    # What is answered
    (field("ServedEnvelope", "export_kw"), GONE, "answer 200.export_kw was removed"),
    (schema("Dispatch", "required"), without("admissible"), "admissible is now optional"),
    (field("Dispatch", "total_kw"), {"anyOf": [NUMBER, NULL]}, "total_kw can now be null"),
    (field("Dispatch", "total_kw"), {"type": ["number", "string"]}, "can now be string"),
    (field("Dispatch", "total_kw"), {}, "can now be anything"),
    (field("Dispatch", "start", "format"), GONE, "widened by its format"),
    (field("Dispatch", "source", "enum"), without("override"), "lost the value 'override'"),
    (field("Dispatch", "source", "enum"), plus("guess"), "has the new value 'guess'"),
    (field("Dispatch", "source", "enum"), GONE, "widened by its enum"),
    (field("Standing", "breaches", "type"), "number", "customers[].breaches can now be number"),
    (field("Halfspaces", "a_p", "items", "items", "type"), "string", "a_p[][] can now be string"),
    (field("Problem", "detail"), GONE, "answer default.detail was removed"),
    (
        field("NetworkSettings", "line_ratings_a", "additionalProperties"),
        {"type": "string"},
        "line_ratings_a.* can now be string",
    ),
]
HARMLESS = [
    ("paths|/v1/new", {"get": {"responses": {}}}),
    (f"{AUDIT}|description", "Reworded"),
    (f"{AUDIT}|security", GONE),
    (f"{AUDIT}|parameters", parameter()),
    (f"{AUDIT}|parameters", lambda old: old[::-1]),
    (f"{AUDIT}|responses|304", {}),
    (f"{DISPATCH}|requestBody|content|text/csv", {}),
    (f"{DISPATCH}|requestBody|required", False),
    (field("Reading", "frequency_hz"), NUMBER),
    (schema("Reading", "required"), without("end")),
    (field("Reading", "site_kw"), {"anyOf": [NULL, NUMBER]}),
    (field("Reading", "customer", "maxLength"), 400),
    (field("Reading", "site_kw", "title"), "Reworded"),
    (field("Dispatch", "cost"), NUMBER),
    (field("Dispatch", "run_id", "anyOf"), without(NULL)),
    (field("Dispatch", "total_kw", "type"), "integer"),
    (field("Dispatch", "total_kw", "minimum"), 0),
    (field("Dispatch", "source", "enum"), lambda old: old[::-1]),
]


@pytest.fixture(scope="module")
def document():
    return served()


def changed(document, path, change):
    *way, last = (int(p) if p == "0" else p for p in path.split("|"))
    place = new = copy.deepcopy(document)
    for part in way:
        place = place[part]
    if change is GONE:
        del place[last]
    else:
        place[last] = change(place[last]) if callable(change) else change
    assert new != document
    return new


@pytest.mark.parametrize(("path", "change", "words"), BREAKING, ids=[each[2] for each in BREAKING])
def test_a_breaking_change_is_named(document, path, change, words):
    assert words in "\n".join(breaks(document, changed(document, path, change)))


@pytest.mark.parametrize(("path", "change"), HARMLESS, ids=[each[0][-40:] for each in HARMLESS])
def test_a_harmless_change_passes(document, path, change):
    assert breaks(document, changed(document, path, change)) == []


def test_a_schema_may_be_renamed_or_hold_itself(document):
    again = {"$ref": "#/components/schemas/Dispatch"}
    old = changed(document, field("Dispatch", "previous"), again)
    new = changed(old, schema("Other"), old["components"]["schemas"]["MemberSetpoint"])
    new = changed(
        new, field("Dispatch", "customers", "items", "$ref"), "#/components/schemas/Other"
    )
    assert breaks(old, changed(new, schema("MemberSetpoint"), GONE)) == []
    assert breaks(old, changed(new, field("Other", "p_kw"), GONE))
