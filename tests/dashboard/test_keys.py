"""Issuing and revoking keys, and finding that in the audit log."""

import csv
import re
from contextlib import closing
from datetime import UTC, datetime

from playwright.sync_api import expect

from app.operations.access import Person, Principal
from app.operations.audit import record_write
from app.schemas.keys import Role
from app.settings import Settings
from app.store.database import Database
from tests.dashboard.installation import DAY, FORMULA, HOMES, MARKUP
from tests.service.driver import FEEDER, Caller

LABEL = "<s>control room</s>"


def test_a_key_is_shown_once_then_expires_is_revoked_and_is_in_the_audit_log(screen, api):
    screen.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    screen.link("Keys").click()
    screen.button("Issue a key").click()
    dialog = screen.page.get_by_role("dialog")
    screen.fill({"Name": LABEL, "Expires": "2020-01-01T00:00"})
    screen.button("Issue key").click()
    expect(screen.field("Expires")).to_have_accessible_description(re.compile("^Must be after now"))
    screen.tolerate("status of 422")
    screen.field("Expires").fill("")
    screen.button("Issue key").click()
    screen.button("Copy").click()
    expect(dialog).to_contain_text("Copied")
    holder = Caller(api.http, screen.page.evaluate("navigator.clipboard.readText()"))
    key = holder.get("/v1/keys/current")
    assert (key["role"], key["name"], key["expires_at"]) == ("viewer", LABEL, None)
    screen.button("Done").click()
    expect(screen.button("Issue a key")).to_be_focused()
    assert holder.key not in screen.page.content()

    screen.button(f"Set expiry: {LABEL}, {key['id']}").click()
    screen.field("Expires").fill(f"{DAY}T12:00")
    screen.button("Save expiry").click()
    screen.choice("Expiry").select_option("soon")
    expect(screen.table("Keys").locator("tbody tr")).to_have_text([re.compile(f"{LABEL}.*Soon")])
    screen.button(f"Revoke: {LABEL}, {key['id']}").click()
    screen.page.keyboard.press("Enter")  # on "Keep it"
    expect(dialog).to_have_count(0)
    holder.get("/v1/keys/current")
    screen.button(f"Revoke: {LABEL}, {key['id']}").click()
    screen.button("Revoke key").click()
    expect(screen.page.get_by_text("No key matches")).to_be_visible()
    holder.get("/v1/keys/current", 401)

    screen.link("Audit log").click()
    entries = screen.table("Audit log").locator("tbody tr")
    for position, words in enumerate(("Revoke key", "Change key", f"name: {LABEL}")):
        expect(entries.nth(position)).to_contain_text(words)
    screen.choice("Action").select_option("create_key")
    expect(entries.first).to_contain_text("Create key")
    expect(entries.last).to_contain_text("The command line")
    entries.first.get_by_role("button").click()
    expect(dialog.locator("pre")).to_contain_text(f'"name": "{LABEL}"')
    assert screen.page.locator("s").count() == 0
    screen.button("Close").click()
    screen.field("First day").fill(str(DAY))
    expect(screen.page.get_by_text("No change matches")).to_be_visible()


def test_device_keys_are_issued_in_bulk_as_a_file_and_replaced(screen, api):
    screen.open("#/keys?feeder=lane", "Keys")
    api.post("/v1/keys", {"role": "device", "feeder": "lane", "customer": "elm"})

    def issue():
        rows = csv.DictReader(screen.download("Issue and download").splitlines())
        return {row["customer"]: Caller(api.http, row["key"]) for row in rows}

    screen.button("Issue device keys").click()
    devices = issue()
    assert devices.keys() == {MARKUP, f"'{FORMULA}", "cedar", "fir"}
    expect(screen.page.get_by_text("1 customer had a working key")).to_be_visible()
    screen.button("Done").click()
    for home in HOMES:
        expect(screen.table("Keys")).to_contain_text(f"Customer {home} on lane")

    screen.button("Issue device keys").click()
    screen.choice("Where a key is in use").select_option("replace")
    screen.fill({"Customers": "fir", "Overlap (hours)": 0})
    (replacement,) = issue().values()
    replacement.get(f"{FEEDER}/customers/fir/envelope")
    devices["fir"].get(f"{FEEDER}/customers/fir/envelope", 401)
    devices["cedar"].get(f"{FEEDER}/customers/cedar/envelope")


def test_the_audit_log_names_people_and_finds_them(screen, data_dir):
    now = datetime.now(UTC)
    person = Person("subject-1", LABEL, "room@example.org", None, now)
    principal = Principal("person:subject-1", Role.OPERATOR, person=person)
    database = Database(Settings.model_construct(data_dir=data_dir))
    with closing(database), database.writing() as session:
        record_write(session, principal, "lift_override", "lane", None, None, now)
    screen.open("#/audit", "Audit log")
    screen.field("Person").fill("Room@Example.org")
    named = re.compile(f"{LABEL}Operator, room@example.orgLift override")
    expect(screen.table("Audit log").locator("tbody tr")).to_have_text([named])
