"""axe-core on every view, in both themes, on a phone and on a desk."""

from importlib.resources import files
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.dashboard.installation import COHORT, DAY, FINAL, MARKUP, NAME, STRESSED, lane_at

AXE = (files("axe_playwright_python") / "axe.min.js").read_text(encoding="utf-8")
WCAG_22_AA = ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa"]
AUDIT = """async (tags) => {
    const options = {runOnly: tags, resultTypes: ["violations"], preload: false};
    const {violations} = await axe.run(document, options);
    return violations.flatMap(({id, nodes}) => nodes.map((node) => `${id}: ${node.html}`));
}"""

# What scrolls sideways or is clipped, and any text that runs out of its chart, card or dialog.
CUT_OFF = """() => {
    const isBeyond = (inner, outer) => inner.left < outer.left - 1 || inner.right > outer.right + 1;
    const isCut = (each) => {
        if (!each.checkVisibility() || each.matches(".unseen, .skip, input, select")) return false;
        const clips = each instanceof HTMLElement && getComputedStyle(each).overflowX !== "visible";
        if (clips && each.scrollWidth > each.clientWidth + 1) return true;
        const frame = each.parentElement.closest("svg, .card, .figures > div, dialog, body");
        const hasText = [...each.childNodes].some((node) => node.data?.trim());
        return hasText && !each.matches("title, option")
            && isBeyond(each.getBoundingClientRect(), frame.getBoundingClientRect());
    };
    const cut = [...document.querySelectorAll("body *")].filter(isCut);
    return cut.map((each) => `cut off: ${each.textContent.slice(0, 80)}`);
}"""


def violations(page):
    if not page.evaluate("'axe' in window"):
        page.evaluate(AXE)
    return page.evaluate(AUDIT, WCAG_22_AA) + page.evaluate(CUT_OFF)


def walk(screen, key, runs):
    """Brings up each view and dialog in turn, and names it."""
    screen.open("", "Sign in")
    yield "sign-in"
    screen.sign_in(key)
    yield "fleet"
    screen.button("Add a feeder").click()
    yield "adding a feeder"
    for view, landmark in (
        (lane_at(STRESSED), "Network"),
        (lane_at(FINAL, "customers", quote(MARKUP, safe="")), "Active and reactive power"),
        (lane_at(FINAL, "cohorts", quote(COHORT)), "Two members"),
        (f"#/feeders/lane/compliance?day={DAY}", "Cohorts"),
        ("#/feeders/lane/runs", "What if"),
        (f"#/feeders/lane/runs/{runs['failed']['id']}", "Progress"),
        (f"#/feeders/lane/runs/{runs['what_if']['id']}", "Outcome"),
        ("#/feeders/lane/inputs", "Import report"),
        ("#/feeders/lane/policy", "Limits"),
        ("#/backstop", "Set an override"),
        ("#/feeders/lane/overrides", "Set an override"),
    ):
        screen.page.goto(f"{screen.address}/{view}")
        expect(screen.card(landmark)).to_be_visible()
        screen.page.evaluate("document.querySelector('details')?.setAttribute('open', '')")
        yield view
    screen.button("Lift <u>works</u>").click()
    expect(screen.page.get_by_role("dialog")).to_contain_text(NAME)
    yield "confirming"
    screen.open("#/keys", "Keys")
    yield "keys"
    screen.button("Issue a key").click()
    screen.choice("Role").last.select_option("device")
    screen.fill({"Feeder's id": "lane", "Customer's id": "oak"})
    screen.button("Issue key").click()
    expect(screen.field("Customer's id")).to_be_focused()
    screen.tolerate("status of 422")
    yield "a field in error"
    screen.field("Customer's id").fill("elm")
    screen.button("Issue key").click()
    expect(screen.button("Copy")).to_be_visible()
    yield "a new key"
    screen.open("#/audit?action=create_feeder", "Audit log")
    yield "audit log"
    screen.table("Audit log").get_by_role("button").last.click()
    yield "an audit entry"
    screen.open("#/nowhere", "Not found")
    yield "not found"


# Colours go by the theme and the layout by the width, so two walks try all of each.
@pytest.mark.parametrize(("theme", "width_px"), [("light", 360), ("dark", 1440)])
def test_no_view_breaks_wcag_or_overflows(new_screen, address, api, runs, theme, width_px):
    screen = new_screen(address)
    screen.page.set_viewport_size({"width": width_px, "height": 800})
    screen.page.emulate_media(color_scheme=theme)
    found = {}
    for name in walk(screen, api.key, runs):
        if faults := violations(screen.page):
            found[name] = faults
        assert screen.page.evaluate("document.documentElement.scrollWidth") <= width_px, name
    assert found == {}


def test_the_audit_finds_faults_that_are_planted(screen):
    screen.page.evaluate("document.body.append(document.createElement('input'))")
    screen.page.evaluate("document.querySelector('h2').style.marginLeft = '-40px'")
    assert violations(screen.page) == ["label: <input>", "cut off: Feeders, worst first"]


def test_the_theme_follows_the_system_until_one_is_chosen(screen):
    body, dark = screen.page.locator("body"), "rgb(14, 20, 28)"
    expect(body).not_to_have_css("background-color", dark)
    screen.page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    screen.field("Theme").select_option("light")
    screen.page.reload()
    screen.expect_heading("Fleet")
    expect(body).not_to_have_css("background-color", dark)
