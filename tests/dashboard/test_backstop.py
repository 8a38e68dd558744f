"""The emergency backstop, with a CSIP-AUS device under it."""

from playwright.sync_api import expect

from tests.csip.certificates import issue
from tests.csip.driver import SECRET, Holder, watts
from tests.dashboard.installation import operator_of, own_lane, serving


def test_a_backstop_is_confirmed_followed_and_lifted(new_screen, tmp_path):
    with (
        serving(tmp_path, csip_proxy_secret=SECRET) as address,
        operator_of(tmp_path, address) as api,
    ):
        feeder, device = own_lane(api, "hill"), Holder(api.http, issue(tmp_path, "device"))
        api.patch(feeder, {"tags": ["<b>north</b>"]})
        api.patch(f"{feeder}/customers", {"customers": [{"id": "ash", "lfdi": device.lfdi}]})
        api.post("/v1/feeders", {"id": "dale"})
        screen = new_screen(address).sign_in(api.key)
        screen.link("Emergency backstop").click()
        screen.fill({"Generation cap (kW)": 0, "Reason": "Minimum demand"})
        screen.button("Review override").click()
        expect(screen.card("Set an override").get_by_role("alert")).to_contain_text("Name the tags")

        screen.field("Tags or feeders").fill("<b>North</b>")
        screen.button("Review override").click()
        dialog = screen.page.get_by_role("dialog")
        expect(dialog).to_contain_text("1 feeder: hill")
        expect(dialog).to_contain_text("0.00 kW generation")
        assert api.get("/v1/overrides")["items"] == []
        screen.button("Set override").click()
        expect(screen.table("Overrides")).to_contain_text("Fetched: 0 of 1")

        control = device.standing()[0]
        assert watts(control)["opModGenLimW"] == 0
        device.respond(control, 2)
        screen.page.reload()
        for words in ("Fetched: 1 of 1", "Responded: 1 of 1", "Complied: 0 of 1", "1 other device"):
            expect(screen.table("Overrides")).to_contain_text(words)

        screen.button("Lift Minimum demand").click()
        screen.button("Lift override").click()
        expect(screen.table("Past overrides")).to_contain_text("Tagged <b>North</b>")
        assert "opModGenLimW" not in watts(device.standing()[0])
        screen.page.goto("about:blank")  # or it would go on polling a service that has stopped
