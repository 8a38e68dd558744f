"""Keys in bulk, their rotation and their expiry."""

import csv
import json
import stat
from datetime import timedelta
from io import StringIO

import pytest
from sqlalchemy import select, update
from typer.testing import CliRunner

from app.cli.main import cli
from app.intervals import rfc3339
from app.store.tables import Customer, Table
from solver_core.errors import InputError
from tests.service.driver import FEEDER, HOMES, MORNING, Caller, on_sqlite

KEYS = f"{FEEDER}/keys"
HOUR, DAY = timedelta(hours=1), timedelta(days=1)


def by_customer(operator, issued):
    return {each["customer"]: Caller(operator.http, each["key"]) for each in issued["items"]}


def test_each_customer_gets_one_key_however_often_it_is_asked_for(imported, service):
    some = imported.post(KEYS, {"customers": ["ELM", "ash", "elm"], "name": "first"})
    rest = imported.post(KEYS, {})
    assert [each["customer"] for each in some["items"]] == rest["skipped"] == ["ash", "elm"]
    assert imported.post(KEYS, {}) == {"feeder": "lane", "items": [], "skipped": list(HOMES)}
    devices = by_customer(imported, some) | by_customer(imported, rest)
    for home in HOMES:
        devices[home].envelope(home)
    devices["ash"].envelope("elm", status=404)
    with service.database.reading() as session:
        assert session.scalars(select(Customer.has_device)).all() == [True] * 4

    def listed(**query):
        return sorted(each["customer"] or "" for each in imported.all_pages("/v1/keys", **query))

    imported.as_role("aggregator", aggregator="north", feeder="lane")
    assert listed(role="device", limit=3) == list(HOMES)
    assert listed(feeder="lane") == ["", *HOMES]
    assert (listed(aggregator="north"), listed(customer="Ash")) == ([""], ["ash"])


def test_a_bad_request_issues_nothing(imported):
    for body, where in (
        ({"customers": ["ash", "oak"]}, "customers[1]"),
        ({"customers": []}, "customers"),
        ({"expires_at": rfc3339(MORNING)}, "expires_at"),
        ({"replace_before": rfc3339(MORNING + DAY)}, "replace_before"),
    ):
        assert [each["where"] for each in imported.post(KEYS, body, 422)["errors"]] == [where]
    assert imported.get("/v1/keys", role="device")["items"] == []


def test_a_table_of_keys_stays_text_and_no_secret_is_stored(imported, service):
    with service.database.writing() as session:
        session.execute(update(Customer).filter_by(id="ash").values(id="=1+1"))
    options = {"json": {}, "params": {"format": "csv"}, "headers": {"Idempotency-Key": "once"}}
    answer = imported.send("POST", KEYS, **options)
    assert (answer.status_code, answer.headers["cache-control"]) == (201, "no-store")
    rows = list(csv.DictReader(StringIO(answer.text)))
    assert [row["customer"] for row in rows] == ["'=1+1", *HOMES[1:]]
    Caller(imported.http, rows[1]["key"]).envelope("birch")
    assert "issued 4 keys" in imported.ask("POST", KEYS, 409, **options)["detail"]
    with service.database.reading() as session:
        stored = [session.execute(table.select()).all() for table in Table.metadata.sorted_tables]
    assert not [row for row in rows if row["key"] in str([list(map(tuple, t)) for t in stored])]
    (entry,) = imported.get("/v1/audit", action="issue_device_keys")["items"]
    assert entry["feeder"] == "lane"


def test_rotation_keeps_the_old_key_for_a_while_and_can_be_repeated(imported, clock):
    old = by_customer(imported, imported.post(KEYS, {}))["ash"]
    clock.now += DAY
    rotation = {"customers": ["ash"], "replace_before": rfc3339(clock.now), "overlap_hours": 2}
    new = by_customer(imported, imported.post(KEYS, rotation))["ash"]
    clock.now += HOUR
    assert imported.post(KEYS, rotation)["skipped"] == ["ash"]
    old.envelope()
    assert len(imported.get("/v1/keys", customer="ash")["items"]) == 2
    assert imported.get("/v1/keys", expires_before=clock.now + DAY)["items"] == []
    clock.now += HOUR
    old.envelope(status=401)
    new.envelope()
    assert len(imported.get("/v1/keys", customer="ash")["items"]) == 1


def test_a_key_stops_at_its_expiry_which_can_be_moved(imported, clock):
    end = MORNING + DAY
    issued = imported.post(KEYS, {"expires_at": rfc3339(end)})
    ash = by_customer(imported, issued)["ash"]
    clock.now = end - timedelta(seconds=1)
    ash.envelope()
    clock.now = end
    assert rfc3339(end) in ash.envelope(status=401)["detail"]
    ash.get(f"{FEEDER}/customers/ash/envelopes", 401)
    assert len(imported.get("/v1/keys", expires_before=end + HOUR)["items"]) == 4
    imported.patch(f"/v1/keys/{issued['items'][0]['id']}", {"expires_at": None})
    ash.envelope()
    assert list(by_customer(imported, imported.post(KEYS, {}))) == list(HOMES[1:])
    assert imported.get("/v1/keys", expires_before=end + HOUR)["items"] == []


@on_sqlite
def test_a_key_that_expires_cannot_give_itself_longer(imported):
    end, later = rfc3339(MORNING + DAY), rfc3339(MORNING + 2 * DAY)
    visitor = imported.as_role("operator", expires_at=end)
    assert visitor.post("/v1/keys", {"role": "operator"})["expires_at"] == end
    visitor.post("/v1/keys", {"role": "viewer", "expires_at": later}, 403)
    visitor.patch(f"/v1/keys/{visitor.get('/v1/keys/current')['id']}", {"expires_at": None}, 403)
    assert visitor.post(KEYS, {})["items"][0]["expires_at"] is None


@on_sqlite
def test_the_command_issues_keys_to_a_private_file_that_it_never_overwrites(
    imported, service, tmp_path
):
    def issue(*options):
        env = {"LEEWAY_DATABASE_URL": service.settings.database_url}
        words = ["keys", "issue", *map(str, options)]
        return CliRunner().invoke(cli, words, env=env, catch_exceptions=False)

    imported.patch(FEEDER, {"tags": ["North"]})
    imported.post("/v1/feeders", {"id": "planned", "tags": ["north"]})
    out = tmp_path / "keys.csv"
    for options, cause in (
        (["--feeder", "lane", "--tag", "nrth"], "no feeder has the tag 'nrth'"),
        (["--feeder", "lane", "--customer", "oak"], "no customer 'oak'"),
        (["--feeder", "lane", "--expires-at", "soon"], "--expires-at: must be an RFC 3339"),
    ):
        with pytest.raises(InputError, match=cause):
            issue(*options, "--out", out)
    (ash,) = json.loads(issue("--feeder", "lane", "--customer", "ash", "--format", "json").stdout)
    Caller(imported.http, ash["key"]).envelope()
    assert "planned has no network" in issue("--tag", "north", "--out", out).stderr
    with pytest.raises(InputError, match="exists"):
        issue("--tag", "north", "--out", out)
    rows = list(csv.DictReader(StringIO(out.read_text())))
    assert [row["customer"] for row in rows] == list(HOMES[1:])
    Caller(imported.http, rows[-1]["key"]).envelope("elm")
    assert stat.S_IMODE(out.stat().st_mode) == 0o600


def test_operators_are_warned_of_an_expiry_until_the_keys_are_replaced(imported, clock):
    def warnings(caller=imported):
        alerts = caller.get("/v1/status")["alerts"]
        return {each["code"]: each["message"] for each in alerts if "keys" in each["code"]}

    end = MORNING + 40 * DAY
    imported.post(KEYS, {"expires_at": rfc3339(end)})
    assert warnings() == {}
    clock.now = end - HOUR
    assert f"4 keys will expire within 30 days, the first at {rfc3339(end)}" in str(warnings())
    assert "leeway_next_key_expiry_seconds 3600.0" in imported.send("GET", "/metrics").text
    assert warnings(imported.as_role("viewer", tags=["elsewhere"])) == {}
    imported.post(KEYS, {"customers": ["ash"], "replace_before": rfc3339(clock.now)})
    clock.now = end
    assert list(warnings()) == ["keys_expired"]
    assert warnings()["keys_expired"].startswith("3 keys")
    imported.post(KEYS, {})
    assert warnings() == {}
