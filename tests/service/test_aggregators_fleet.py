"""An aggregator's feeders, a day of its sets, and learning what has changed."""

from datetime import timedelta

import pytest

from app.operations.access import LOCAL_OPERATOR
from app.operations.cohorts import sets
from app.operations.envelopes.overrides import set_override
from app.schemas.overrides import NewOverride
from app.store.tables import Feeder
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    MORNING,
    NOON,
    battery,
    interval,
    on_postgres,
    on_sqlite,
)

SETS = f"{FEEDER}/cohorts/north/envelopes"
LATER = NOON + HALF_HOUR


def test_it_lists_its_own_feeders_with_nothing_of_the_network(lane, north):
    lane.post("/v1/feeders", {"id": "other"})
    whole = lane.get("/v1/feeders")["items"]
    outline = {name: whole[0][name] for name in ("id", "name", "timezone", "schedule")}
    answer = north.send("GET", "/v1/feeders")
    assert (len(whole), answer.json()) == (2, {"items": [outline], "next": None})
    described = lane.http.get("/openapi.json").json()["paths"]["/v1/feeders"]["get"]["responses"]
    schema = described["200"]["content"][answer.headers["content-type"]]["schema"]
    assert schema["properties"]["items"]["items"]["required"] == list(outline)
    for scope in ({"aggregator": "nobody"}, {"aggregator": "north", "feeder": "other"}):
        stranger = lane.as_role("aggregator", **scope)
        assert stranger.get("/v1/feeders")["items"] == stranger.get("/v1/editions")["items"] == []


def test_a_day_of_sets_is_each_intervals_own(lane, north, work, monkeypatch):
    lane.run(intervals=2)
    work()
    lane.override(customers=["elm"], export_kw=0.25)
    nobody = (battery(name, coordinated=False) for name in ("cedar", "elm"))
    lane.declare(*nobody, valid_from=NOON - HALF_HOUR, valid_until=NOON)
    starts = [MORNING.replace(minute=0) + n * HALF_HOUR for n in range(49) if n != 5]

    def each_alone():
        return [north.cohort(at=start) for start in starts[3:8]]

    day = north.get(SETS)
    assert (len(day["items"]), day["next"], day["items"][3:8]) == (48, None, each_alone())
    assert [each["source"] for each in day["items"][4:7]] == ["fallback", "override", "design"]
    lane.register({"id": "cedar", "aggregator": "south"})
    day = north.get(SETS)["items"]
    assert (day[3:8], day[6]["members"]) == (each_alone(), ["elm"])
    assert north.all_pages(SETS, limit=5) == day
    monkeypatch.setattr(sets, "_MOST_NUMBERS_IN_A_PAGE", 10_000)
    assert (len(north.get(SETS)["items"]), north.all_pages(SETS)) == (15, day)
    lane.get(f"{FEEDER}/cohorts/nobody/envelopes", 404)
    assert lane.get(f"{FEEDER}/cohorts/south/envelopes")["items"] == []


@pytest.fixture
def changed(north):
    """Which of the lane's editions differ from those of the last call."""
    seen = []

    def since_last():
        (editions,) = north.get("/v1/editions")["items"]
        seen.append(editions)
        return {name for name in editions if editions[name] != seen[max(len(seen) - 2, 0)][name]}

    since_last()
    return since_last


PLAN, BOTH = {"edition"}, {"edition", "final_edition"}


def test_every_change_shows_even_if_it_is_undone_before_the_next_poll(
    lane, north, changed, worker, clock
):
    clock.now += timedelta(minutes=1)
    lane.run(intervals=2)
    assert changed() == set()
    worker.drain()
    assert changed() == PLAN
    north.allocate(elm=(0.5, 0))
    north.allocation("DELETE", 204)
    assert changed() == PLAN
    north.allocate(elm=(0.5, 0))
    lane.forecast(interval(NOON, 0.6))
    lane.run()
    changed()
    worker.drain()
    assert (north.allocation()["state"], changed()) == ("lapsed", PLAN)

    clock.now = NOON - timedelta(minutes=5, seconds=1)
    changed()
    clock.now += timedelta(seconds=1)
    assert changed() == BOTH  # the gate
    clock.now = NOON
    assert changed() == BOTH
    override = f"{FEEDER}/overrides/{lane.override(export_kw=0)['id']}"
    assert changed() == BOTH
    lane.ask("DELETE", override, 204)
    assert changed() == BOTH
    lane.ask("DELETE", f"{FEEDER}/overrides/{lane.override(export_kw=0)['id']}", 204)
    assert changed() == BOTH

    lane.patch(FEEDER, {"policy": {"v_max_pu": 1.0499, "v_min_pu": 0.9}})
    assert (north.cohort()["source"], changed()) == ("fallback", BOTH)
    lane.patch(FEEDER, {"policy": {"v_max_pu": 1.1}})
    assert (north.cohort()["source"], changed()) == ("design", BOTH)
    lane.change_settings(source_pu=1.001)
    assert (north.cohort()["source"], changed()) == ("fallback", BOTH)
    worker.drain()  # a check, which changes no input, has it served again
    assert (north.cohort()["source"], changed()) == ("design", BOTH)

    lane.register({"id": "ash", "aggregator": "north"})
    lane.register({"id": "ash", "aggregator": None})
    assert changed() == BOTH
    clock.now += timedelta(minutes=20)
    assert changed() == set()
    lane.register({"id": "elm", "aggregator": None}, {"id": "cedar", "aggregator": None})
    assert north.get("/v1/editions")["items"] == []


@on_postgres
def test_a_change_that_began_first_and_commits_last_is_not_missed(lane, changed, service):
    with service.database.writing() as session:
        slow = NewOverride(start=NOON, end=LATER, reason="slow", export_kw=0.0)
        set_override(session, LOCAL_OPERATOR, session.get(Feeder, "lane"), slow, service.clock())
        session.flush()
        assert changed() == set()
        service.clock.now += timedelta(seconds=1)
        lane.override(export_kw=1)
        assert changed() == BOTH
    assert changed() == BOTH


@on_sqlite
def test_an_operator_with_tags_gets_the_editions_of_those_feeders(lane):
    lane.post("/v1/feeders", {"id": "other", "tags": ["east"]})
    east = lane.as_role("operator", tags=["east"])
    assert [each["feeder"] for each in east.get("/v1/editions")["items"]] == ["other"]
