import json

import pytest
from fastapi import HTTPException
from hypothesis import given, settings
from hypothesis import strategies as st

from app.api.bodies import MAX_NESTING, _is_too_deep
from app.api.rates import RateLimits
from app.operations.access import Principal
from app.schemas.keys import Role
from app.settings import Settings
from tests.service.driver import FEEDER

JSON = {"Content-Type": "application/json"}


def test_a_key_over_its_rate_is_told_when_to_return_and_others_go_on(lane, monkeypatch):
    ash, elm = (lane.as_role("device", feeder="lane", customer=home) for home in ("ash", "elm"))
    now_s = [0.0]
    limits = RateLimits(Settings.model_construct(device_requests_per_s=0.25), lambda: now_s[0])
    monkeypatch.setitem(lane.http.app.state._state, "rate_limits", limits)
    for _ in range(5):
        ash.envelope()
    assert "0.25 requests a second" in ash.envelope(status=429)["detail"]
    elm.envelope("elm")
    now_s[0] += int(ash.send("GET", f"{FEEDER}/capabilities").headers["retry-after"])
    ash.envelope()
    ash.envelope(status=429)


def test_keys_that_have_gone_quiet_are_forgotten_and_busy_ones_are_not():
    now_s = [0.0]
    limits = RateLimits(Settings.model_construct(requests_per_s=0.01), lambda: now_s[0])
    busy = Principal("busy", Role.VIEWER)
    for principal in (Principal("quiet", Role.DEVICE), busy):
        limits.charge(principal)
    now_s[0] = 30
    limits.charge(Principal("new", Role.DEVICE))
    assert set(limits._paid_until) == {"busy", "new"}
    with pytest.raises(HTTPException):
        limits.charge(busy)


def test_a_devices_body_is_refused_by_its_declared_size(lane, monkeypatch):
    monkeypatch.setitem(lane.http.app.state.service.settings.__dict__, "max_body_mb", 320)
    large = {"content": "{}", "headers": JSON | {"Content-Length": str(5 << 20)}}
    device = lane.as_role("device", feeder="lane", customer="ash")
    assert "4 MB" in device.ask("POST", f"{FEEDER}/capabilities", 413, **large)["detail"]
    lane.ask("POST", f"{FEEDER}/capabilities", 422, **large)


@pytest.mark.parametrize(
    "body", ["[" * 100_000, '{"a":' * 33 + "1" + "}" * 33], ids=["open", "shut"]
)
def test_deep_nesting_is_refused(operator, body):
    assert "32" in operator.ask("POST", "/v1/feeders", 400, content=body, headers=JSON)["detail"]


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.booleans(), st.text('"\\[]{}a', max_size=5)), min_size=30, max_size=35)
)
def test_nesting_is_counted_whatever_the_strings_hold(levels):
    document = [None]
    for is_list, text in levels:
        document = [[], text, document] if is_list else {text: document}
    assert _is_too_deep(json.dumps(document).encode()) == (len(levels) + 1 > MAX_NESTING)
