"""Planning switching, in the browser."""

from playwright.sync_api import expect

from tests.dashboard.installation import DAY, own_lane
from tests.dashboard.test_accessibility import violations
from tests.service.driver import model


def test_a_plan_is_uploaded_read_moved_and_cancelled(screen, api):
    feeder, script = own_lane(api, "switched"), model(["ash"])
    api.patch(feeder, {"timezone": "Australia/Darwin"})
    api.patch(f"{feeder}/network/settings", {"source_pu": 1.01})
    screen.page.set_viewport_size({"width": 360, "height": 800})
    screen.open("#/feeders/switched/inputs", "switched")
    screen.upload("Model file", "works.dss", script)
    screen.fill({"Valid from": f"{DAY}T10:00", "Valid until": f"{DAY}T14:00"})
    screen.fill({"Switching margin (min)": 15, "Source band (± pu)": 0.01})
    screen.button("Upload model").click()
    card = screen.card("Planned switching")
    expect(card).to_contain_text("Ready")
    expect(card).to_contain_text("10:00\N{EN DASH}14:00")
    api.patch(f"{feeder}/network/settings", {"source_pu": 1.02})
    (plan,) = api.get(f"{feeder}/network/plans")["items"]
    assert (plan["valid_from"], plan["margin_minutes"]) == (f"{DAY}T00:30:00Z", 15)
    assert (plan["settings"]["source_pu"], plan["settings"]["source_error_pu"]) == (1.02, 0.01)
    assert api.get(feeder)["network"]["filename"] == "lane.dss"
    assert violations(screen.page) == []
    assert screen.page.evaluate("document.documentElement.scrollWidth") <= 360

    dialog = screen.page.get_by_role("dialog")
    screen.button(f"Report of plan {plan['id']}").click()
    expect(dialog).to_contain_text("Customers removedbirch")
    assert violations(screen.page) == []
    assert screen.download("Download model") == script
    screen.button(f"Change period of plan {plan['id']}").click()
    dialog.get_by_label("Valid until").fill("")
    screen.button("Change period").click()
    expect(card).to_contain_text("until it is cancelled")
    screen.button(f"Cancel plan {plan['id']}").click()
    screen.button("Cancel the plan").click()
    expect(card).to_be_hidden()
    assert api.get(f"{feeder}/network/plans")["items"] == []
