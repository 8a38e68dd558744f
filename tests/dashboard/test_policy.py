"""Editing a feeder's policy, and lowering fallbacks that don't fit."""

import re
from datetime import UTC, datetime

from playwright.sync_api import expect
from pytest import approx  # noqa: PT013

from app.intervals import rfc3339
from tests.dashboard.installation import NAME, finished, own_lane
from tests.service.driver import HALF_HOUR


def test_a_policy_is_saved_after_a_warning_with_only_what_was_changed(screen, api):
    feeder = own_lane(api, "policy")
    screen.open("#/feeders/policy/policy", "policy")
    dialog = screen.page.get_by_role("dialog")

    def save():
        screen.button("Review changes").click()
        said = dialog.inner_text()
        with screen.page.expect_request(lambda request: request.method == "PATCH") as sent:
            screen.button("Save changes").click()
        return said, sent.value.post_data_json

    screen.tolerate("status of (409|422)")
    screen.field("Lowest voltage (pu)").fill("1.06")
    save()
    expect(screen.field("Lowest voltage (pu)")).to_be_focused()
    expect(screen.field("Lowest voltage (pu)")).to_have_accessible_description(
        re.compile(r"1.06 must be below highest voltage \(pu\) 1.05")
    )
    screen.button("Discard").click()
    screen.choice("Interval").select_option("15")
    save()
    expect(screen.choice("Interval")).to_have_accessible_description(re.compile("^Can't change"))
    screen.button("Discard").click()

    screen.fill({"Highest voltage (V)": 240, "Horizon (hours)": 12, "Tags": "<b>a, b</b>\n zone 2"})
    screen.fill({"Export fairness (sigma)": "0.350"})
    api.patch(feeder, {"policy": {"gamma": 2}})  # by somebody else, meanwhile
    said, body = save()
    assert "Tighter limits withdraw published designs" in said
    assert "1.05 (242.5 V)" in said
    tags = ["<b>a, b</b>", "zone 2"]
    # The model's base is 400 V between phases.
    limit = {"v_max_pu": approx(240 / (400 / 3**0.5), abs=1e-5)}
    assert body == {"policy": limit, "schedule": {"horizon_hours": 12}, "tags": tags}
    expect(screen.page.get_by_text("Saved 3 changes")).to_be_visible()
    expect(screen.field("Forecast errors (gamma)")).to_have_value("2")

    screen.field("Highest voltage (pu)").fill("1.1")
    expect(screen.field("Highest voltage (V)")).to_have_value("254")
    assert "Published designs stay" in save()[0]
    expect(screen.page.get_by_text("Saved 1 change")).to_be_visible()

    screen.link("Fleet").click()
    screen.link(f"Feeders tagged {tags[0]}").click()
    expect(screen.table("Feeders").get_by_role("rowheader")).to_have_count(1)
    assert screen.page.locator("main b").count() == 0


def test_the_editor_has_every_setting_that_can_be_published(screen, api):
    feeder = api.get("/v1/feeders/lane")
    screen.open("#/feeders/lane/policy", NAME)
    names = screen.page.locator("form [name]").evaluate_all("all => all.map(each => each.name)")
    settings = {*feeder["policy"], *feeder["schedule"], "name", "timezone", "tags"}
    assert settings - set(names) == {"ac_secure", "reactive_setpoints"}


def test_the_fallbacks_that_would_fit_are_offered_in_plain_words(screen, api):
    feeder = own_lane(api, "unfit")
    records = [{"id": home, "fallback_export_kw": 9} for home in ("ash", "birch")]
    api.patch(f"{feeder}/customers", {"customers": records})
    start = datetime.now(UTC) + 2 * HALF_HOUR

    def design():
        span = {"start": rfc3339(start), "end": rfc3339(start + HALF_HOUR)}
        finished(api, api.post(f"{feeder}/runs", span, 202))

    design()
    screen.open("#/feeders/unfit", "unfit")
    main, card = screen.page.get_by_role("main"), screen.card("Fallbacks that would fit")
    expect(main).to_contain_text("no room for the fallback export of")
    assert not re.search(r"\bfirm", main.inner_text())
    export_kw = api.get(f"{feeder}/fitting-fallbacks")["export_kw"]
    expect(card).to_contain_text(f"up to {export_kw:.2f} kW of export")
    screen.button("Set these fallbacks").click()
    screen.button("Lower fallbacks").click()
    expect(card).to_contain_text("The present fallbacks fit")
    design()
    screen.page.reload()
    expect(screen.card("Network")).to_be_visible()
    expect(main).not_to_contain_text("no room")
