import pytest
from sqlalchemy import select

from app.store.tables import ApiKey
from tests.service.driver import FEEDER, NOON, Caller, battery, model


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
