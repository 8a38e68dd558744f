"""Chromium, against the real service. Any console error or foreign request fails a test."""

import shutil
from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import sync_playwright

from tests.dashboard.installation import operator_of, serving, set_up_lane
from tests.dashboard.screen import Screen
from tests.support import missing


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser") or missing("Chromium")


# Not for the session: Playwright holds this thread's event loop, which other tests need.
@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        with playwright.chromium.launch(executable_path=chromium, args=flags) as browser:
            yield browser


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("dashboard")


@pytest.fixture(scope="session")
def _installation(chromium, data_dir):
    with serving(data_dir) as address, operator_of(data_dir, address) as operator:
        yield address, operator, set_up_lane(operator)


@pytest.fixture
def address(_installation):
    return _installation[0]


@pytest.fixture
def api(_installation):
    return _installation[1]


@pytest.fixture
def runs(_installation):
    return _installation[2]


@pytest.fixture
def new_screen(browser):
    @contextmanager
    def watched(address):
        # A zone that no feeder has, to catch any time that is shown in the browser's own.
        options = {"timezone_id": "America/New_York", "viewport": {"width": 1440, "height": 900}}
        with browser.new_context(**options) as context:
            screen = Screen(context.new_page(), address)
            yield screen
            assert screen.unexpected_complaints() == []
            assert screen.foreign_requests() == []

    with ExitStack() as stack:
        yield lambda address: stack.enter_context(watched(address))


@pytest.fixture
def screen(new_screen, address, api):
    """Signed in as the operator."""
    return new_screen(address).sign_in(api.key)
