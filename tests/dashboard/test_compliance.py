"""Breaches, and who has no readings."""

import csv
from datetime import UTC, datetime, time, timedelta

from playwright.sync_api import expect
from pytest import approx  # noqa: PT013

from app.intervals import interval_at, rfc3339
from tests.dashboard.installation import COHORT, DAY, FORMULA, MARKUP, NAME, ZONE, own_lane
from tests.dashboard.screen import amount
from tests.service.driver import HALF_HOUR

MIDNIGHT = datetime.combine(DAY, time(), ZONE)
FIGURES = ("In breach", "No readings", "Incomplete", "Compliant")


def standings(screen, table="Customers"):
    return {name: cells[0] for name, cells in screen.rows(table).items()}


def test_breaches_are_listed_and_no_reading_is_not_compliant(screen, api):
    report = api.compliance(MIDNIGHT, MIDNIGHT + timedelta(days=1))
    screen.open("#/feeders/lane", NAME)
    screen.link("Compliance").click()
    expect(screen.card("Breaches")).to_contain_text("nothing has been judged")
    assert set(standings(screen).values()) == {"No readings"}
    assert [screen.number(label) for label in FIGURES] == [0, 5, 0, 0]

    screen.field("Day").fill(str(DAY))
    shown = list(screen.rows("Breaches").items())[::-1]
    assert [(when[-16:], who, what, held) for when, (who, what, *_, held) in shown] == [
        ("12:00\N{EN DASH}12:30 ACST", MARKUP, "Too much export", "Design"),
        (
            "12:30\N{EN DASH}13:00 ACST",
            f"Cohort {COHORT}",
            "Outside the cohort's set\nBeyond their boxes: elm, fir",
            "Design",
        ),
        ("14:00\N{EN DASH}14:30 ACST", MARKUP, "Too much export", "Fallback"),
    ]
    for (_, cells), breach in zip(shown, report["breaches"], strict=True):
        figures = [breach["excess_kw"], breach["site_kw"]]
        assert [*map(amount, cells[2:4])] == approx(figures, abs=0.0051)
    assert [*standings(screen).items()] == [
        (MARKUP, "In breach"),
        (FORMULA, "No readings"),
        ("elm", "Incomplete"),
        ("fir", "Incomplete"),
        ("cedar", "Compliant"),
    ]
    assert screen.rows("Customers")[MARKUP][1:] == ["2", "4%", "4%"]
    assert standings(screen, "Cohorts") == {COHORT: "In breach"}
    assert [screen.number(label) for label in FIGURES] == [1, 1, 2, 1]
    badges = screen.table("Customers").locator(".badge")
    look = "all => all.map(each => getComputedStyle(each, '::before').clipPath)"
    assert len(set(badges.evaluate_all(look))) == 4  # told apart by shape, not only by colour

    exported = list(csv.DictReader(screen.download("Export CSV").splitlines()))
    assert [float(row["excess_kw"]) for row in exported] == [
        breach["excess_kw"] for breach in report["breaches"]
    ]
    screen.choice("Standing").select_option("No readings")
    expect(screen.table("Customers").get_by_role("link")).to_have_text([FORMULA])
    screen.link(MARKUP).click()
    screen.expect_heading(f"Customer {MARKUP}")
    expect(screen.page.locator(".slider")).to_contain_text("14:00\N{EN DASH}14:30 ACST")


def test_a_breach_under_way_shows_at_once_and_the_tolerance_can_be_changed(screen, api):
    feeder = own_lane(api, "judged")
    present = interval_at(datetime.now(UTC), HALF_HOUR)
    # With no design, the fallback allows no export. The next interval may begin during the test.
    span = {"start": rfc3339(present.start), "end": rfc3339(present.end + HALF_HOUR)}
    api.post(f"{feeder}/measurements", {"readings": [{"customer": "ash", **span, "site_kw": 0.7}]})
    screen.open("#/feeders/judged/compliance?last=2h", "judged")
    (cells,) = screen.rows("Present breaches").values()
    assert cells == ["ash", "Too much export", "0.70", "0.70", "0.00", "Fallback"]
    screen.choice("Tolerance").select_option("1 kW")
    expect(screen.card("Period")).to_contain_text("stated error and 1 kW")
    expect(screen.card("In the present interval")).to_have_count(0)

    screen.page.goto(f"{screen.address}/#/feeders/judged/compliance?tolerance=-1")
    expect(screen.page.get_by_role("main").get_by_role("alert")).to_contain_text("tolerance_kw")
    screen.button("Last 24 hours").click()
    expect(screen.card("Breaches")).to_be_visible()
    screen.tolerate("status of 422")
