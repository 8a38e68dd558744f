"""Signing in through a provider on loopback, in the browser."""

import time

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.dashboard.installation import operator_of, serving
from tests.service.driver import Caller
from tests.support.provider import running_provider, settings_for
from tests.support.servers import free_port

WITH_PROVIDER = "Sign in with your organisation"


@pytest.fixture(scope="module")
def _with_provider(chromium, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("sign-in"), free_port()
    own = f"http://127.0.0.1:{port}"
    with (
        running_provider() as provider,
        serving(folder, port, **settings_for(provider.issuer, own)) as address,
        operator_of(folder, address) as operator,
    ):
        for name in ("north", "south"):
            operator.post("/v1/feeders", {"id": name, "tags": [name]})
        yield provider, address, operator


@pytest.fixture
def visit(_with_provider, new_screen):
    provider, address, operator = _with_provider
    provider.reset()
    screen = new_screen(address)
    yield screen, provider, operator
    screen.requests = [url for url in screen.requests if not url.startswith(provider.issuer)]


def go_through_provider(screen):
    screen.button(WITH_PROVIDER).click()
    screen.link("Continue").click()


def test_a_person_signs_in_to_a_shared_address_acts_within_their_tags_and_signs_out(visit):
    screen, provider, operator = visit
    provider.person["groups"] = ["planners", "north-crew"]
    screen.open("#/feeders/north/inputs", "Sign in")
    screen.button(WITH_PROVIDER).wait_for()
    assert Axe().run(screen.page).violations_count == 0
    go_through_provider(screen)
    expect(screen.page.get_by_text("<b>Test</b> Person (operator of north)")).to_be_visible()
    assert screen.page.url == f"{screen.address}/#/feeders/north/inputs"
    assert "prompt" not in provider.last_request
    assert screen.page.context.cookies() == []
    expect(screen.button("Upload model")).to_be_visible()
    screen.open("#/feeders/south/inputs", "south")
    assert screen.page.locator("main form").count() == 0

    person = Caller(operator.http, screen.page.evaluate("sessionStorage.getItem('leeway.key')"))
    assert not [url for url in screen.requests if person.key in url]
    with screen.page.expect_response(lambda answer: answer.request.method == "DELETE"):
        screen.button("Sign out").click()
    screen.expect_heading("Sign in")
    screen.button(WITH_PROVIDER).click()
    screen.link("Continue").wait_for()
    assert provider.last_request["prompt"] == "login"
    person.get("/v1/feeders", 401)
    entries = operator.get("/v1/audit", person="test@example.org")["items"]
    assert [each["action"] for each in entries] == ["sign_out", "sign_in"]


def test_expired_foreign_and_tampered_tokens_are_refused_and_keys_work(visit):
    screen, provider, operator = visit
    screen.tolerate("status of (401|503)")

    def expect_refusal(cause):
        expect(screen.page.get_by_role("alert").filter(has_text=cause)).to_be_visible()
        screen.expect_heading("Sign in")
        assert screen.page.url == f"{screen.address}/"
        assert screen.page.evaluate("sessionStorage.length + localStorage.length") == 0

    screen.open("", "Sign in")
    for claims, forgery, cause in (
        ({"exp": int(time.time()) - 600}, None, "The ID token has expired."),
        ({"iss": f"{provider.issuer}-b"}, None, "is from another issuer"),
        ({"aud": "payroll"}, None, "is for another client"),
        ({}, "stranger", "signature is wrong"),
        ({}, "none", "not signed with one of the provider's keys"),
        ({}, "tampered", "signature is wrong"),
    ):
        provider.claims, provider.forgery = claims, forgery
        go_through_provider(screen)
        expect_refusal(cause)
    screen.page.goto(f"{screen.address}/?code=anothers&state=anothers")
    expect_refusal("not started in this tab")
    provider.is_down = True
    screen.button(WITH_PROVIDER).click()
    expect_refusal("The sign-in provider answered with the status 502. Keys still work")
    screen.sign_in(operator.key)
