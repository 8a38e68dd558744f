"""The bulk read, ETags, and reads that share a trip to the database."""

import csv
from concurrent.futures import ThreadPoolExecutor

from app.intervals import rfc3339
from app.operations.access import LOCAL_OPERATOR, Principal
from app.operations.envelopes.lookups import Lookup, look_up_envelopes
from app.schemas.keys import Role
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, model

BULK = f"{FEEDER}/envelopes"
SPAN = {"from": rfc3339(NOON - HALF_HOUR), "to": rfc3339(NOON + 2 * HALF_HOUR)}
STARTS = [NOON + step * HALF_HOUR for step in (-1, 0, 1)]


def test_the_bulk_read_is_everyones_envelopes_whatever_the_page_size(lane, work):
    lane.run(intervals=2)
    work()
    lane.override(customers=["birch"], import_kw=0.1)
    singly = [lane.envelope(home, start) for start in STARTS for home in HOMES]
    assert {each["source"] for each in singly} == {"design", "fallback", "override"}
    for limit in (1, 3, 4, 7, 12, 1000):
        assert lane.all_pages(BULK, limit=limit, **SPAN) == singly
    assert len(lane.get(BULK, limit=7, **SPAN)["items"]) == 4  # a page ends with an interval
    north = lane.as_role("aggregator", aggregator="north")
    assert [each["id"] for each in north.all_pages(BULK, **SPAN)] == ["cedar", "elm"] * 3


def test_the_bulk_read_as_a_table_keeps_names_as_text(lane, work):
    lane.register({"id": "ash", "aggregator": "=1+1"})
    lane.declare({"id": "ash", "max_export_kw": 3, "max_import_kw": 0, "coordinated": True})
    lane.run()
    work()
    answer = lane.send("GET", BULK, params=SPAN, headers={"Accept": "text/csv"})
    assert answer.headers["content-type"].startswith("text/csv")
    assert answer.text == lane.send("GET", BULK, params=SPAN | {"format": "csv"}).text
    rows, items = list(csv.DictReader(answer.text.splitlines())), lane.all_pages(BULK, **SPAN)
    assert [(r["start"], r["customer"], float(r["site_export_kw"]), r["source"]) for r in rows] == [
        (i["start"], i["id"], i["site_export_kw"], i["source"]) for i in items
    ]
    assert rows[4]["cohort"] == "'=1+1"
    assert "1,000,000 rows" in lane.get(BULK, 422, format="csv", to="2999-01-01T00:00Z")["detail"]


def test_a_long_table_has_one_header_and_every_row(lane):
    query = {"from": rfc3339(NOON), "to": rfc3339(NOON + 800 * HALF_HOUR), "format": "csv"}
    lines = lane.send("GET", BULK, params=query).text.splitlines()
    assert len(set(lines)) == len(lines) == 1 + 800 * len(HOMES)


def test_a_customer_that_joined_after_the_design_is_on_its_fallback(lane, work):
    lane.run()
    work()
    lane.upload(model([*HOMES, "oak"]))
    work()
    oak = lane.envelope("oak")
    assert (oak["source"], oak["run_id"], oak["status"]) == ("fallback", None, None)
    assert oak in lane.all_pages(BULK, **SPAN)


def test_an_etag_lasts_until_a_design_an_override_the_gate_or_revocation(lane, work, clock):
    issued = lane.post("/v1/keys", {"role": "device", "feeder": "lane", "customer": "ash"})
    held = '"none"'

    def revalidate():
        nonlocal held
        headers = {"Authorization": f"Bearer {issued['key']}", "If-None-Match": f'"x", W/{held}'}
        url = f"{FEEDER}/customers/ash/envelope?at={rfc3339(NOON)}"
        answer = lane.send("GET", url, headers=headers)
        if answer.status_code < 400:
            assert answer.headers["cache-control"] == "private, no-cache"
            held = answer.headers["etag"]
        return answer.status_code

    for change in (
        lambda: None,
        lambda: (lane.run(), work()),
        lambda: lane.override(export_kw=0),
        lambda: setattr(clock, "now", NOON),
    ):
        change()
        assert [revalidate(), revalidate()] == [200, 304]
    lane.ask("DELETE", f"/v1/keys/{issued['id']}", 204)
    assert revalidate() == 401


def test_each_lookup_of_a_batch_gets_its_own_answer(lane, work, service):
    lane.run()
    work()
    lane.override(customers=["elm"], export_kw=0)
    birch = Principal("key", Role.DEVICE, feeder_id="lane", customer_id="birch")
    asked = [(home, start) for home in HOMES for start in STARTS] * 2
    lookups = [Lookup(LOCAL_OPERATOR, "lane", *each, service.clock()) for each in asked]
    refused = [lookups[0]._replace(principal=birch), lookups[0]._replace(feeder_id="none")]
    with service.database.reading() as session:
        found = look_up_envelopes(session, refused + lookups)
    assert found[:2] == [None, None]
    assert [each.model_dump(mode="json") for each in found[2:]] == [
        lane.envelope(*a) for a in asked
    ]


def test_callers_at_the_same_time_are_not_confused(lane):
    devices = {home: lane.as_role("device", feeder="lane", customer=home) for home in HOMES}
    asked = [(owner, home) for owner in HOMES for home in HOMES] * 5

    def ask(owner, home):
        return devices[owner].envelope(home, status=200 if owner == home else 404).get("id")

    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(ask, *zip(*asked, strict=True)))
    assert answers == [home if owner == home else None for owner, home in asked]
