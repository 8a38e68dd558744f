"""Each view shows what the API says."""

import csv
import re
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect
from pytest import approx  # noqa: PT013
from scipy.optimize import linprog

from tests.dashboard.installation import (
    COHORT,
    FALLBACK,
    FINAL,
    FORMULA,
    HOMES,
    MARKUP,
    MEMBERS,
    NAME,
    OVERRIDDEN,
    PROVISIONAL,
    STRESSED,
    lane_at,
)
from tests.dashboard.screen import amount
from tests.service.driver import FEEDER, HALF_HOUR, model
from tests.support.servers import wait_for

TENTH, HUNDREDTH = 0.051, 0.0051  # what rounding for display can move a figure by


def envelopes_at(api, start):
    items = api.all_pages(f"{FEEDER}/envelopes", from_=start, to=start + HALF_HOUR)
    return {each["id"]: each for each in items}


def test_the_fleet_shows_each_feeders_offer_and_alerts(screen, api):
    def agrees():
        (health,) = api.get("/v1/status", feeder="lane")["feeders"]
        _, coverage, export_kw, import_kw, _ = screen.rows("Feeders")[f"{NAME}\nlane"]
        offer = approx([health["export_kw"], health["import_kw"]], abs=TENTH)
        return [amount(export_kw), amount(import_kw)] == offer and (health, coverage)

    # The present interval may end between the two readings, and then the next poll agrees.
    health, coverage = wait_for(agrees, "the fleet to agree with the API")
    assert health["export_kw"] > 1
    assert "ACST" in coverage
    row = screen.table("Feeders").get_by_role("row", name=NAME)
    expect(row.get_by_role("listitem")).to_have_count(len(health["alerts"]))
    expect(row).to_contain_text("13:00 ACST")  # the stressed interval
    expect(screen.figure("Workers").first).to_have_text(str(len(api.get("/v1/status")["workers"])))


def test_chart_code_loads_only_with_a_chart(screen):
    assert not [url for url in screen.requests if "/charts/" in url]
    screen.link(NAME).click()
    expect(screen.card("Network").get_by_role("img")).to_be_visible()
    assert [url for url in screen.requests if "/charts/" in url]


def test_the_feeder_shows_the_apis_figures(screen, api):
    screen.open(lane_at(FINAL), NAME)
    envelopes = envelopes_at(api, FINAL)
    rows = screen.rows("Customers")
    assert set(rows) == set(HOMES)
    for name, (_, export_kw, declared_kw, reason, import_kw, _, _) in rows.items():
        served = envelopes[name]
        limits = [served["export_kw"], 10, served["import_kw"]]
        assert [*map(amount, (export_kw, declared_kw, import_kw))] == approx(limits, abs=HUNDREDTH)
        assert served["export_limited_by"]["element"].split(".")[0] in reason
    for side in ("Export", "Import"):
        total_kw = sum(each[f"{side.lower()}_kw"] for each in envelopes.values())
        assert screen.number(f"{side} on offer") == approx(total_kw, abs=TENTH)
    result = api.get(f"/v1/runs/{envelopes['elm']['run_id']}/result", at=FINAL)
    ac = result["summary"]["ac"]
    assert screen.number("Highest voltage") == approx(ac["v_max_pu"], abs=0.00051)
    assert screen.number("Lowest voltage") == approx(ac["v_min_pu"], abs=0.00051)
    volts = screen.figure("Highest voltage").locator(".also").inner_text()
    assert amount(volts) == approx(ac["v_max_pu"] * 400 / 3**0.5, abs=TENTH)
    assert screen.number("Highest loading") == approx(100 * ac["max_loading"], abs=0.51)
    expect(screen.page.get_by_text("Times are in Australia/Darwin")).to_be_visible()
    expect(screen.field("Interval")).to_have_attribute("aria-valuetext", re.compile("12:00.12:30"))

    network = screen.card("Network").get_by_role("img")
    expect(network.locator(".customer")).to_have_count(len(HOMES))
    binding = {each["export_limited_by"]["element"] for each in envelopes.values()}
    expect(network.locator(".binding")).to_have_count(len(binding))
    expect(network.locator("title", has_text=MARKUP)).to_have_count(1)
    assert screen.page.locator("main b, main i, main img").count() == 0


def test_the_keyboard_slides_through_intervals_of_every_kind(screen):
    screen.open(lane_at(FINAL), NAME)
    kinds = [
        ["Final"],
        ["Provisional"],
        ["Provisional", "Stressed"],
        ["Provisional", "Overridden"],
        ["Provisional", "Fallback"],
    ]
    bars = screen.page.locator("g.interval")
    expect(bars).to_have_count(48)
    screen.field("Interval").focus()
    for step, states in enumerate(kinds):
        expect(screen.page.locator(".slider .badges .badge")).to_have_text(states)
        expect(bars.nth(24 + step)).to_have_attribute("data-states", " ".join(states).lower())
        screen.page.keyboard.press("ArrowRight")
    expect(screen.page.locator(".slider")).to_contain_text("14:30\N{EN DASH}15:00")
    screen.page.reload()
    expect(screen.page.locator(".slider")).to_contain_text("14:30\N{EN DASH}15:00")


def test_customers_sort_and_export_with_text_kept_as_text(screen, api):
    screen.open(lane_at(FINAL), NAME)
    envelopes = envelopes_at(api, FINAL)
    heading = screen.table("Customers").get_by_role("columnheader", name=re.compile(r"^Export \("))
    for order in ("ascending", "descending"):
        heading.get_by_role("button").press("Enter")
        expect(heading).to_have_attribute("aria-sort", order)
        limits = [envelopes[name]["export_kw"] for name in screen.rows("Customers")]
        assert limits == sorted(limits, reverse=order == "descending")
    expect(heading.get_by_role("button")).to_be_focused()
    saved = csv.DictReader(screen.download("Export CSV").splitlines())
    assert {row["customer"]: float(row["export_kw"]) for row in saved} == {
        f"'{name}" if name == FORMULA else name: each["export_kw"]
        for name, each in envelopes.items()
    }
    screen.field("Search customers").fill("<b>")
    expect(screen.table("Customers").get_by_role("rowheader")).to_have_text([MARKUP])


def test_a_customers_polygon_and_sentence_follow_the_slider(screen, api):
    screen.open(lane_at(FINAL), NAME)
    screen.link(MARKUP).click()
    screen.expect_heading(f"Customer {MARKUP}")
    sentence, card = screen.page.locator(".sentence"), "Active and reactive power"
    for start, clock in ((FINAL, "12:00"), (PROVISIONAL, "12:30")):
        expect(screen.page.locator(".slider")).to_contain_text(f"{clock}\N{EN DASH}")
        served = envelopes_at(api, start)[MARKUP]
        assert screen.corners(card, "envelope") == approx(np.array(served["polygon"]), abs=0.02)
        assert screen.number("Export at the meter") == approx(served["site_export_kw"], abs=0.006)
        assert amount(sentence.inner_text()) == approx(served["export_kw"], abs=HUNDREDTH)
        bus, phase = served["export_limited_by"]["element"].split(".")
        expect(sentence).to_contain_text(f"at bus {bus}, phase {phase};")
        screen.field("Interval").press("ArrowRight")
    assert np.abs(screen.corners(card, "capability")) == approx(np.array([[10, 2]] * 4), abs=0.02)
    for start, words in ((OVERRIDDEN, "0.10 kW by an operator's"), (FALLBACK, "on its fallback")):
        screen.open(lane_at(start, "customers", quote(MARKUP, safe="")), f"Customer {MARKUP}")
        expect(sentence).to_contain_text(words)


def test_a_cohort_shows_its_region_its_pairs_and_its_gain(screen, api):
    screen.open(lane_at(FINAL), NAME)
    screen.link(COHORT).click()
    screen.expect_heading(f"Cohort {COHORT}")
    cohort, envelopes = api.cohort(COHORT, FINAL), envelopes_at(api, FINAL)
    boxes_kw = sum(envelopes[name]["export_kw"] for name in MEMBERS)
    assert cohort["export_kw"] > boxes_kw + 0.2
    assert screen.number("Coordinated export") == approx(cohort["export_kw"], abs=TENTH)
    assert screen.number("Gain in export") == approx(cohort["export_kw"] - boxes_kw, abs=TENTH)
    rows = cohort["halfspaces"]
    unity_kw = -linprog(-np.ones(len(MEMBERS)), rows["a_p"], rows["b"], bounds=(None, None)).fun
    gain_kw = screen.number("Gain in export at unity power factor")
    assert gain_kw == approx(unity_kw - boxes_kw, abs=TENTH)
    screen.page.get_by_text("The day as a table").click()
    day = list(screen.rows("Intervals").values())
    assert [*map(amount, day[24][1:3])] == approx([cohort["export_kw"], boxes_kw], abs=TENTH)
    assert amount(day[27][1]) == approx(api.cohort(COHORT, OVERRIDDEN)["export_kw"], abs=TENTH)
    expect(screen.card("Through the day").locator("g.interval")).to_have_count(48)
    totals = [p for p, _ in screen.corners("All members together", "envelope")]
    assert [max(totals), -min(totals)] == approx([cohort["export_kw"], cohort["import_kw"]], 0.01)

    screen.card("Two members").get_by_role("combobox").last.select_option("fir")
    expect(screen.card("Two members").get_by_role("img")).to_contain_text("fir (kW)")
    pair = api.get(f"{FEEDER}/cohorts/{COHORT}/projection", at=FINAL, x="cedar", y="fir")
    assert screen.corners("Two members", "envelope") == approx(np.array(pair["polygon"]), abs=0.03)
    corner = [envelopes[name]["export_kw"] for name in ("cedar", "fir")]
    assert np.max(screen.corners("Two members", "boxes"), axis=0) == approx(corner, abs=0.03)

    screen.open(lane_at(FALLBACK, "cohorts", quote(COHORT)), f"Cohort {COHORT}")
    expect(screen.card("No shared set")).to_be_visible()


def test_a_failed_run_gives_its_progress_and_its_reason(screen, runs):
    run = runs["failed"]
    reason = run["intervals"][-1]["error"]["message"]
    screen.open("#/feeders/lane/runs", NAME)
    row = screen.table("Runs").get_by_role("row", name=run["id"][:8])
    expect(row).to_contain_text("3 of 4 designed, 1 failed")
    expect(row).to_contain_text(f"14:00 ACST: {reason}")
    row.get_by_role("link").click()
    expect(screen.card("Progress")).to_contain_text(f"14:00 ACST: {reason}")
    results = [cells[1] for cells in screen.rows("Intervals").values()]
    assert results == ["Secure", "Stressed", "Secure", reason.capitalize()]


def test_the_band_can_be_fitted_to_the_limits_and_the_map_zoomed(screen):
    screen.open(lane_at(FINAL), NAME)
    declared = screen.card("Export and import on offer").locator("polyline.declared")
    expect(declared).to_have_count(2)
    screen.button("Fit to limits").click()
    expect(declared).to_have_count(0)
    network = screen.card("Network").get_by_role("img")
    width_px = network.bounding_box()["width"]
    screen.button("Zoom in").click()
    wait_for(lambda: network.bounding_box()["width"] > 1.2 * width_px, "the map to grow")
    network.locator(".customer", has_text="elm").click()
    screen.expect_heading("Customer elm")


def test_times_follow_the_feeders_clock_changes(screen, api):
    new = {"id": "clocks", "timezone": "Europe/London", "schedule": {"automatic": False}}
    api.post("/v1/feeders", new)
    api.upload(model(), feeder="/v1/feeders/clocks")
    wait_for(lambda: api.get("/v1/feeders/clocks")["network"]["in_use"], "the import")
    for day, intervals in (("2036-03-30", 46), ("2036-10-26", 50)):
        screen.open(f"#/feeders/clocks?day={day}", "clocks")
        expect(screen.page.locator("g.interval")).to_have_count(intervals)
    screen.link("Overrides").click()
    screen.fill({"From": "2036-03-30T01:30", "Export cap (kW)": 0, "Reason": "works"})
    screen.button("Review override").click()
    expect(screen.card("Set an override")).to_contain_text("does not exist in Europe/London")


def test_a_stressed_interval_says_which_limit_is_broken(screen):
    screen.open(lane_at(STRESSED), NAME)
    expect(screen.figure("Lowest voltage").last).to_have_text(
        "proved bound, beyond the limit 0.950 pu (219.4 V)"
    )
    expect(screen.card("AC check")).to_contain_text("The fixed load alone")


@pytest.mark.parametrize(
    ("view", "cause"),
    [
        ("#/nowhere", "no page at this address"),
        ("#/feeders/%E0", "no page at this address"),
        ("#/feeders/lane?at=teatime", "can't be read"),
        ("#/feeders/lane/cohorts/south", "has the aggregator “south”"),
        ("#/feeders/lane/customers/oak", "no customer 'oak'"),
    ],
)
def test_a_wrong_address_says_what_is_wrong(screen, view, cause):
    screen.open(view, "Not found")
    expect(screen.page.get_by_role("main")).to_contain_text(cause)
    screen.tolerate("status of 404")


def test_the_api_reference_works_with_no_other_host(new_screen, address):
    page = new_screen(address).page
    page.goto(f"{address}/docs")
    page.get_by_text("/v1/status", exact=True).click()
    expect(page.get_by_role("button", name="Try it out")).to_be_visible()
