"""An installation of its own: empty, then large, then stopped."""

import re
from contextlib import ExitStack, closing
from datetime import UTC, datetime

from playwright.sync_api import expect

from app.operations.inputs.feeders import create_feeder
from app.schemas.feeders import NewFeeder
from app.settings import Settings
from app.store.database import Database
from tests.dashboard.installation import operator_of, serving
from tests.service.driver import model
from tests.support.servers import free_port


def add_feeders(folder, count):
    database = Database(Settings.model_construct(data_dir=folder))
    with closing(database), database.writing() as session:
        for number in range(count):
            new = NewFeeder(id=f"f{number:04}", name=f"Street {number}")
            create_feeder(session, new, datetime.now(UTC))


def test_the_fleet_from_empty_to_a_thousand_feeders_and_through_an_outage(new_screen, tmp_path):
    port = free_port()
    with ExitStack() as up:
        address = up.enter_context(serving(tmp_path, port))
        api = up.enter_context(operator_of(tmp_path, address))
        screen = new_screen(address).sign_in(api.key)
        expect(screen.card("No feeders yet")).to_contain_text("Start with “Add a feeder”")

        add_feeders(tmp_path, 999)
        api.post("/v1/feeders", {"id": "lane"})
        api.upload(model())
        api.wait_for_import()
        expect(screen.figure("Feeders")).to_have_text(["1,000", re.compile("^1 critical, 999 w")])
        names = screen.table("Feeders").get_by_role("link")
        first_page = ["lane", *(f"Street {number}" for number in range(49))]
        expect(names).to_have_text(first_page)
        screen.button("Next").click()
        expect(names).to_have_text([f"Street {number}" for number in range(49, 99)])
        expect(screen.page.get_by_text("51\N{EN DASH}100 of 1,000 feeders")).to_be_visible()
        screen.button("Previous").click()
        expect(names).to_have_text(first_page)
        screen.field("Search feeders").press_sequentially("street 987")
        expect(names).to_have_text(["Street 987"])
        assert all("limit=50" in url for url in screen.requests if "/status" in url)

    warning = screen.page.get_by_role("alert")
    expect(warning).to_contain_text("The service is unreachable. These figures are stale.")
    expect(names).to_have_text(["Street 987"])
    with serving(tmp_path, port):
        expect(warning).to_be_empty()
        expect(screen.field("Search feeders")).to_be_focused()
        screen.page.close()
    screen.tolerate("net::ERR_")


def test_figures_are_called_stale_while_the_service_hangs(new_screen, address, api):
    screen = new_screen(address)
    screen.page.clock.install()
    screen.sign_in(api.key)
    held = []
    screen.page.route("**/v1/status*", lambda route: held.append(route))
    with screen.page.expect_request("**/v1/status*"):
        screen.page.clock.run_for(6_000)
    screen.page.clock.run_for(20_000)
    expect(screen.page.get_by_role("alert")).to_contain_text("These figures are stale")
    screen.page.unroute_all()
