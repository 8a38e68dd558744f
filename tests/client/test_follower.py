"""A device acts on final envelopes only, and falls back without one."""

from datetime import timedelta

import pytest

from leeway_client import Client, Follower, RefusedError, UnavailableError
from tests.service.driver import FEEDER, HALF_HOUR, NOON

MINUTE = timedelta(minutes=1)
GATE = NOON - 5 * MINUTE
LOAD_KW = 0.5
FALLBACK = (0.75, 0.5, None)


@pytest.fixture
def follower(lane, work, address, ash_key):
    lane.register({"id": "ash", "fallback_export_kw": 0.25, "fallback_import_kw": 1})
    lane.run(intervals=2)
    work()
    return Follower(Client(address, ash_key["key"], "lane"), "ash")


@pytest.fixture
def poll(follower, clock):
    def at(moment):
        clock.now = moment
        follower.poll(moment)

    return at


def held_to(follower, at, load_kw=LOAD_KW):
    limits = follower.limits(at, load_kw)
    assert (limits.clamp(99), limits.clamp(-99)) == (limits.export_kw, -limits.import_kw)
    return limits.export_kw, limits.import_kw, limits.envelope and limits.envelope.source


def designed_for(lane, at):
    served = lane.envelope(at=at)
    assert served["export_kw"] > FALLBACK[0]
    return served["export_kw"], served["import_kw"], "design"


def test_before_any_news_it_only_offsets_its_own_load(follower):
    assert held_to(follower, NOON) == (LOAD_KW, 0, None)


def test_an_envelope_read_before_its_gate_is_never_acted_on(follower, poll, lane):
    poll(GATE - timedelta(seconds=1))
    assert held_to(follower, NOON + MINUTE) == FALLBACK
    poll(GATE)
    assert held_to(follower, NOON - MINUTE) == FALLBACK
    assert held_to(follower, NOON) == designed_for(lane, NOON)


def test_out_of_touch_it_keeps_a_final_envelope_to_its_end(follower, poll, lane, ash_key):
    poll(NOON)
    lane.ask("DELETE", f"/v1/keys/{ash_key['id']}", 204)
    with pytest.raises(RefusedError):
        poll(NOON + 26 * MINUTE)
    assert held_to(follower, NOON + 29 * MINUTE) == designed_for(lane, NOON)
    for later in (HALF_HOUR, timedelta(days=9)):
        assert held_to(follower, NOON + later) == FALLBACK


def test_a_fallback_is_at_the_meter_and_never_forces_it_to_act(follower, poll):
    poll(undesigned := NOON + 2 * HALF_HOUR)
    assert held_to(follower, undesigned) == FALLBACK
    assert held_to(follower, undesigned, load_kw=3) == (3.25, 0, None)
    assert held_to(follower, undesigned, load_kw=-3) == (0, 4, None)


def test_an_override_caps_the_envelope_and_the_fallback(follower, poll, lane):
    lane.override(end=NOON + 2 * HALF_HOUR, export_kw=0.125)
    poll(NOON)
    assert held_to(follower, NOON) == (0.125, lane.envelope()["import_kw"], "override")
    assert held_to(follower, NOON + HALF_HOUR) == (0.625, 0.5, None)


def only_the_present(client, customer, at, read=Client.envelope):
    if at >= NOON + HALF_HOUR:
        raise UnavailableError("the connection dropped")
    return read(client, customer, at=at)


def test_a_withdrawal_drops_the_next_final_envelope_too(follower, poll, lane, monkeypatch):
    poll(NOON + 26 * MINUTE)
    lane.patch(FEEDER, {"policy": {"v_max_pu": 1.02}})
    monkeypatch.setattr(Client, "envelope", only_the_present)
    with pytest.raises(UnavailableError):
        poll(NOON + 27 * MINUTE)
    assert held_to(follower, NOON + 27 * MINUTE) == held_to(follower, NOON + HALF_HOUR) == FALLBACK


def test_a_poll_that_fails_half_way_loses_nothing(follower, poll, lane, monkeypatch):
    poll(NOON + 26 * MINUTE)
    lane.override(export_kw=0.125)
    monkeypatch.setattr(Client, "envelope", only_the_present)
    with pytest.raises(UnavailableError):
        poll(NOON + 27 * MINUTE)
    assert held_to(follower, NOON + 27 * MINUTE)[0] == 0.125
    assert held_to(follower, NOON + HALF_HOUR) == designed_for(lane, NOON + HALF_HOUR)
