"""A query parameter that a route doesn't take is refused, or named in a header."""

import pytest

from app.intervals import rfc3339
from tests.service.driver import FEEDER, NOON, battery, on_sqlite, reading
from tests.service.test_access_by_route import NO_SUCH, OWN, guarded_routes
from tests.service.test_bad_input import everything

pytestmark = on_sqlite

AT = rfc3339(NOON)
POLLED = f"{FEEDER}/customers/ash/envelope"


def test_every_route_refuses_what_would_narrow_its_answer_and_names_what_it_takes(operator):
    paths = operator.http.get("/openapi.json").json()["paths"]
    north = operator.as_role("aggregator", aggregator="north")
    for action, method, path in guarded_routes(operator.http):
        parameters = paths[path][method.lower()].get("parameters", ())
        taken = sorted(each["name"] for each in parameters if each["in"] == "query")
        stray = next(name for name in ("customer", "tag", "feeder") if name not in taken)
        url = f"{path.format(**OWN, **NO_SUCH)}?{stray}=x"
        if (answer := operator.send(method, url)).status_code == 403:
            answer = north.send(method, url)
        assert answer.status_code == 422, action
        listed = ", ".join(f"`{name}`" for name in taken) or "none"
        assert answer.json()["detail"].startswith(
            f"{stray}: is not an option of this route, which takes {listed}"
        )


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        (f"{POLLED}?from={AT}", "which takes `at`. Did you mean `at`?"),
        (f"{POLLED}?from={AT}&at={AT}", "from: is not an option"),
        (f"{POLLED}?At={AT}&_=17", "Did you mean `at`?"),
        (f"{POLLED}?time={AT}", "Did you mean `at`?"),
        (f"{POLLED}?at={AT}&customer=elm", "customer: is not an option"),
        (f"{FEEDER}/cohorts/north/envelope?to={AT}", "Did you mean `at`?"),
        (f"{POLLED}s?at={AT}", "Did you mean `from` or `to`?"),
        (f"{POLLED}s?start={AT}&to={AT}", "Did you mean `from`?"),
        (f"{POLLED}s?form={AT}", "Did you mean `from`?"),
        (f"{FEEDER}/envelopes?customerId=ash", "customerId: is not an option"),
        (f"{FEEDER}/compliance?tolerance=5", "Did you mean `tolerance_kw`?"),
        ("/v1/feeders?next=abc", "Did you mean `cursor`?"),
    ],
)
def test_what_was_meant_to_shape_the_answer_is_refused(lane, url, advice):
    assert advice in lane.ask("GET", url, 422)["detail"]


def test_a_harmless_one_changes_nothing_and_is_named(lane):
    for url, extra, named in (
        (f"{POLLED}?", "_=1697&t=3&time=1697&nocache", "_, t, time, nocache"),
        (f"{POLLED}?at={AT}&", "limit=5&format=json&customer=ASH", "limit, format, customer"),
        (f"{POLLED}?", "from=&a%0D%0Ab%2C%E2%82%AC=1", "from, a%0D%0Ab%2C%E2%82%AC"),
        (f"{FEEDER}/customers?", f"from={AT}&limits=1", "from, limits"),
    ):
        plain, answer = lane.send("GET", url), lane.send("GET", url + extra)
        assert (answer.status_code, answer.content) == (200, plain.content)
        assert answer.headers["Ignored-Parameters"] == named
        assert "Ignored-Parameters" not in plain.headers


def test_a_write_with_a_field_in_its_query_is_not_made(lane, service):
    before, span = everything(service), {"start": AT, "end": "2131-03-04T12:30:00Z"}
    assert "Put it in the body" in lane.post(f"{FEEDER}/runs?publish=false", span, 422)["detail"]
    lane.post(f"{FEEDER}/capabilities?valid_until={AT}", {"customers": [battery("ash")]}, 422)
    lane.post(f"{FEEDER}/capabilities?from={AT}", {"customers": [battery("ash")]}, 422)
    assert everything(service) == before
    both = lane.send("POST", f"{FEEDER}/runs?publish=false", json=span | {"publish": False})
    assert (both.status_code, both.headers["Ignored-Parameters"]) == (202, "publish")


def test_a_tables_options_are_not_taken_with_json(lane):
    path, body = f"{FEEDER}/measurements", {"readings": [reading("ash", 50)]}
    assert "JSON is always `kw`" in lane.post(f"{path}?unit=w", body, 422)["detail"]
    assert "JSON is always `export`" in lane.post(f"{path}?positive=import", body, 422)["detail"]
    answer = lane.send("POST", f"{path}?unit=kw&timezone=UTC", json=body)
    assert (answer.status_code, answer.headers["Ignored-Parameters"]) == (201, "unit, timezone")
