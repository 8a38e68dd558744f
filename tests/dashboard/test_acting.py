"""Signing in, and what an operator can do that a viewer can't."""

import csv
import re
from contextlib import closing
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect
from pytest import approx  # noqa: PT013
from sqlalchemy import update

from app.intervals import LATEST, rfc3339
from app.operations.access import LOCAL_OPERATOR, find_feeder
from app.operations.designing.runs import start_run
from app.schemas.runs import NewRun
from app.settings import Settings
from app.store.database import Database
from app.store.tables import Job
from tests.dashboard.installation import FINAL, NAME, PROVISIONAL, finished, lane_at, own_lane, wall
from tests.dashboard.screen import amount
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, model
from tests.support.servers import wait_for


@pytest.fixture
def stalled_run(api, data_dir):
    """Its jobs are leased to a worker that never reports, so it can't end by itself."""
    own_lane(api, "stalled")
    database, now = Database(Settings.model_construct(data_dir=data_dir)), datetime.now(UTC)
    with closing(database), database.writing() as session:
        feeder = find_feeder(session, LOCAL_OPERATOR, "stalled")
        run = start_run(session, feeder, NewRun(start=now, end=now + HALF_HOUR), now)
        session.execute(update(Job).where(Job.run_id == run.id).values(leased_until=LATEST))
    return {"id": run.id}


def test_a_sign_in_link_leaves_no_key_in_the_address_or_in_any_request(screen, api):
    assert screen.page.url == f"{screen.address}/"
    assert not [url for url in screen.requests if api.key in url]
    screen.button("Sign out").click()
    screen.expect_heading("Sign in")
    screen.page.reload()
    screen.expect_heading("Sign in")


def test_a_shared_address_opens_after_signing_in_by_keyboard(new_screen, address, api):
    screen = new_screen(address)
    screen.open(lane_at(FINAL, "customers", "elm"), "Sign in")
    device = api.as_role("device", feeder="lane", customer="elm")
    for key, cause in (("lw_wrong", "unknown"), (device.key, "an operator's or a viewer's key")):
        screen.field("Key").fill(key)
        screen.page.keyboard.press("Enter")
        expect(screen.page.locator("form").get_by_role("alert")).to_contain_text(cause)
    viewer = api.post("/v1/keys", {"role": "viewer"})
    screen.field("Key").fill(viewer["key"])
    screen.page.keyboard.press("Enter")
    screen.expect_heading("Customer elm")
    expect(screen.page.get_by_role("heading", level=1)).to_be_focused()

    api.ask("DELETE", f"/v1/keys/{viewer['id']}", 204)
    screen.expect_heading("Sign in")
    expect(screen.page.get_by_role("main")).to_contain_text("revoked")
    screen.tolerate("status of 40[13]")


def test_a_viewer_sees_no_control_that_acts(screen, new_screen, address, api):
    viewer = new_screen(address).sign_in(api.as_role("viewer").key)
    for view, heading, control in (
        ("#/", "Fleet", "Add a feeder"),
        ("#/feeders/lane/inputs", NAME, "Upload model"),
        ("#/feeders/lane/runs", NAME, "Run what-if"),
        ("#/feeders/lane/policy", NAME, "Review changes"),
        ("#/keys", "Keys", "Issue a key"),
        ("#/feeders/lane/overrides", NAME, "Lift <u>works</u>"),
    ):
        screen.open(view, heading)
        expect(screen.button(control)).to_be_visible()
        viewer.page.goto(f"{address}/{view}")
        expect(viewer.page).to_have_title(screen.page.title())
        assert viewer.page.locator("main form, main button").count() == 0


def test_a_new_feeder_goes_from_upload_to_envelopes(screen, api):
    screen.button("Add a feeder").click()
    screen.fill({"Id": "new #1?", "Name": "<h1>New</h1>", "Time zone": "Mars/Olympus"})
    screen.button("Add feeder").click()
    expect(screen.page.get_by_role("dialog")).to_contain_text("must be an IANA time zone")
    screen.field("Time zone").fill("Europe/London")
    screen.button("Add feeder").click()
    screen.expect_heading("<h1>New</h1>")
    feeder = "/v1/feeders/new%20%231%3F"

    report = screen.card("Import report")
    screen.field("Line ratings (A)").fill("thin = 80")
    screen.choice("One customer is").select_option("listed")
    screen.field("Each customer's loads").fill("elm = elm")
    for text, outcome in (("new line.alone bus1=a bus2=b", "Failed"), (model(), "Ready")):
        screen.upload("Model file", "new.dss", text)
        screen.button("Upload model").click()
        expect(report.get_by_role("status")).to_have_text(outcome)
        told = api.get(feeder)["network"]["report"]
        assert bool(told["errors"]) == (outcome == "Failed")
        for notice in told["errors"] + told["warnings"]:
            expect(report).to_contain_text(notice["message"], ignore_case=True)
    expect(report).to_contain_text(f"Customers{told['customers']}Buses{told['buses']}")

    settings = api.get(feeder)["network"]["settings"]
    assert (settings["line_ratings_a"], settings["merge_loads"]) == ({"thin": 80}, {"elm": ["elm"]})

    screen.upload("Register file", "register.csv", "customer,export_limit_kw\nash,1\noak,1\n")
    screen.button("Upload register").click()
    expect(screen.card("Register").get_by_role("alert")).to_contain_text(re.compile("row 3.*oak"))
    screen.tolerate("status of 422")

    # The forecast is the page's own template, with its first hour and a half filled in.
    header, *rows = csv.reader(screen.download("Template for forecasts").splitlines())
    assert header == ["start", *HOMES]
    for title, lines, receipt in (
        ("Register", ["customer,export_limit_kw", "ash,1"], "Updated 1 customer"),
        (
            "Capabilities",
            ["customer,max_export_kw,max_import_kw", *(f"{home},10,10" for home in HOMES)],
            "Stored 4 declarations",
        ),
        (
            "Forecasts",
            [",".join(header), *(row[0] + ",0.5" * len(HOMES) for row in rows[:3])],
            "Stored 3 intervals",
        ),
    ):
        screen.upload(f"{title} file", "table.csv", "\n".join(lines))
        screen.button(f"Upload {title.lower()}").click()
        expect(screen.card(title).get_by_role("status")).to_contain_text(receipt)

    screen.link("See the envelopes").click()
    last = rows[2][0]
    expect(screen.table("Customers")).to_be_visible()
    screen.page.goto(f"{screen.page.url}?at={last}")
    expect(screen.page.locator(".slider .badges .badge")).to_have_text(["Provisional"])
    shown = screen.rows("Customers")
    for home in HOMES:
        served = api.get(f"{feeder}/customers/{home}/envelope", at=last)
        assert served["export_kw"] > 0
        assert amount(shown[home][1]) == approx(served["export_kw"], abs=0.0051)
    assert shown["ash"][3] == "Connection limit"


def test_a_what_if_stands_beside_the_published_design(screen, api):
    published = api.envelope("elm", FINAL)
    screen.open("#/feeders/lane/runs", NAME)
    policy = {
        "Highest voltage (pu)": 1.09,
        "Lowest voltage (pu)": 0.92,
        "Export fairness (sigma)": 1,
    }
    span = {"From": wall(FINAL), "Until": wall(FINAL + HALF_HOUR)}
    screen.fill(policy | span | {"Forecast errors (gamma)": 2})
    screen.button("Run what-if").click()
    outcome = screen.rows("Outcome")
    run = api.get(f"/v1/runs/{screen.page.url.rsplit('/', 1)[1]}")
    asked = {"v_max_pu": 1.09, "v_min_pu": 0.92, "sigma_export": 1, "gamma": 2}
    assert not run["publish"]
    assert asked.items() <= run["policy"].items()
    before, after = (
        {row["id"]: row["export_kw"] for row in api.get(f"/v1/runs/{id_}/result")["customers"]}
        for id_ in (published["run_id"], run["id"])
    )
    before_kw, after_kw = sum(before.values()), sum(after.values())
    assert after_kw > before_kw + 1
    expected = approx([before_kw, after_kw, after_kw - before_kw], abs=0.051)
    assert [*map(amount, outcome["Export on offer (kW)"])] == expected
    assert screen.rows("Policy")["Highest voltage (pu)"] == ["1.050", "1.090", "+0.040"]
    assert screen.rows("Policy")["Highest voltage (V)"] == ["242.5", "251.7", "+9.2"]
    for name, cells in screen.rows("Each customer").items():
        assert [*map(amount, cells[:2])] == approx([before[name], after[name]], abs=0.0051)
    assert api.envelope("elm", FINAL) == published


def test_an_override_is_set_and_lifted_only_after_confirming(screen, api):
    designed = api.envelope("elm", PROVISIONAL)
    screen.open("#/feeders/lane/overrides", NAME)
    span = {"From": wall(PROVISIONAL), "Until": wall(PROVISIONAL + HALF_HOUR)}
    screen.fill(span | {"Customers": "Elm, cedar", "Reason": "<s>storm</s>"})
    screen.button("Review override").click()
    expect(screen.card("Set an override").get_by_role("alert")).to_contain_text("Give a cap")
    screen.field("Export cap (kW)").fill("0")
    dialog = screen.page.get_by_role("dialog")

    def confirm(opener, action):
        untouched = api.get(f"{FEEDER}/overrides")
        screen.button(opener).click()
        expect(dialog).to_contain_text("12:30\N{EN DASH}13:00 ACST")
        screen.page.keyboard.press("Enter")  # on Cancel
        expect(dialog).to_have_count(0)
        assert api.get(f"{FEEDER}/overrides") == untouched
        screen.button(opener).click()
        screen.button(action).click()
        expect(dialog).to_have_count(0)

    confirm("Review override", "Set override")
    capped = api.envelope("elm", PROVISIONAL)
    assert (capped["source"], capped["export_kw"]) == ("override", 0)
    assert capped["import_kw"] == designed["import_kw"]
    assert api.envelope("fir", PROVISIONAL)["source"] == "design"
    assert api.envelope("elm", FINAL)["source"] == "design"
    screen.page.goto(f"{screen.address}/{lane_at(PROVISIONAL)}")
    assert screen.rows("Customers")["elm"][1:4] == ["0.00", "10.00", "Override"]

    screen.link("Overrides").click()
    confirm("Lift <s>storm</s>", "Lift override")
    assert screen.rows("Past overrides")["<s>storm</s>"][0].startswith("Lifted")
    assert api.envelope("elm", PROVISIONAL) == designed


def test_designing_now_publishes_the_horizon_only_after_confirming(screen, api):
    feeder = own_lane(api, "now", horizon_hours=1)
    screen.open("#/feeders/now/runs", "now")
    dialog = screen.page.get_by_role("dialog")
    screen.button("Design and publish now").click()
    expect(dialog).to_contain_text("the next 1 hour")
    screen.button("Cancel").click()
    expect(dialog).to_have_count(0)
    assert api.get(f"{feeder}/runs")["items"] == []

    screen.button("Design and publish now").click()
    screen.button("Design and publish").click()
    expect(screen.card("Progress").get_by_role("status")).to_have_text("Succeeded")
    (run,) = api.get(f"{feeder}/runs")["items"]
    assert screen.page.url.endswith(run["id"])
    assert [cells[2] for cells in screen.rows("Intervals").values()] == ["Published"] * 3
    assert api.get(f"{feeder}/customers/ash/envelope")["run_id"] == run["id"]
    expect(screen.button("Cancel run")).to_have_count(0)


def test_a_run_is_cancelled_only_after_confirming(screen, new_screen, address, api, stalled_run):
    view = f"#/feeders/stalled/runs/{stalled_run['id']}"
    heading, dialog = f"Manual run {stalled_run['id'][:8]}", screen.page.get_by_role("dialog")
    viewer = new_screen(address).sign_in(api.as_role("viewer").key)
    viewer.open(view, heading)
    expect(viewer.button("Cancel run")).to_have_count(0)
    screen.open(view, heading)
    screen.button("Cancel run").click()
    screen.button("Let it run").click()
    expect(dialog).to_have_count(0)
    assert api.poll(stalled_run)["status"] == "queued"

    screen.button("Cancel run").click()
    screen.button("Stop the run").click()
    expect(screen.card("Progress").get_by_role("status")).to_have_text("Cancelled")
    expect(screen.card("Progress")).to_contain_text("0 of 2 designed, 2 cancelled")
    expect(screen.button("Cancel run")).to_have_count(0)
    assert api.poll(stalled_run)["status"] == "cancelled"


def test_new_settings_show_the_outdated_design_and_a_warning_can_be_accepted(screen, api):
    feeder = own_lane(api, "changed")
    api.upload(model(("ash", "birch")).replace(" normamps=90", ""), feeder=feeder)
    wait_for(lambda: api.get(feeder)["network"]["status"] == "ready", "the import")
    now = datetime.now(UTC)
    span = {"start": rfc3339(now), "end": rfc3339(now + HALF_HOUR)}
    finished(api, api.post(f"{feeder}/runs", span, 202))
    screen.open("#/feeders/changed/inputs", "changed")
    screen.field("Source voltage (pu)").fill("1.04")
    screen.button("Save settings only").click()
    main = screen.page.get_by_role("main")
    expect(main).to_contain_text(re.compile("Outdated design.*could reach"))
    screen.link("Envelopes").click()
    expect(screen.card("Export and import on offer")).to_contain_text("Fallback")
    expect(main.locator(".notice.critical", has_text="Outdated design")).to_be_visible()

    screen.button("Accept unrated_lines").click()
    screen.button("Accept the warning").click()
    expect(screen.button("Accept unrated_lines")).to_be_hidden()
    assert [each["code"] for each in api.get(feeder)["accepted_warnings"]] == ["unrated_lines"]
