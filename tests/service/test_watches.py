"""Workers judge only what is new, and must find what judging everything again would."""

import random
from datetime import timedelta

import pytest

from app.intervals import EARLIEST, Span, rfc3339
from app.jobs.watching import judge_readings
from app.operations.compliance import judging
from app.operations.forecasting.due import feeders_to_refresh
from app.operations.health import voltage_limits, watches
from app.store.health import Look, Subject, Watch
from app.store.tables import Feeder
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    NOON,
    interval,
    on_postgres,
    on_sqlite,
    reading,
)
from tests.service.test_compliance import at_meter, edge

MINUTE = timedelta(minutes=1)
ONE = NOON + 2 * HALF_HOUR


@pytest.fixture
def judged(monkeypatch):
    """The span of each judgement."""
    spans = []

    class Noted(judging.Judgement):
        def __init__(self, session, feeder, span, *rest):
            spans.append(span)
            super().__init__(session, feeder, span, *rest)

    monkeypatch.setattr(judging, "Judgement", Noted)
    return spans


def culprits(operator):
    alert = operator.alert("breaches")
    return set(alert["message"].partition("limits of ")[2].split(", ")) if alert else set()


@on_sqlite
def test_the_alerts_are_those_of_judging_everything_again(designed, service, clock):
    rng, seen = random.Random(0), set()
    clock.now = NOON + 10 * MINUTE
    for step in range(45):
        length = rng.choice([5, 5, 30, 30, 70])
        start = ((clock.now - NOON) // MINUTE - rng.choice([-5, 5, 30, 60, 900])) // 30 * 30
        start = rng.choice([start, 0])  # only then is there a design, and so a cohort
        kw, volts = rng.choice([-0.5, -0.5, 3, 30]), rng.choice([None, 232, rng.uniform(243, 260)])
        if rng.random() < 0.8:
            home = rng.choice(HOMES)
            designed.measure(reading(home, kw, (start, start + length), voltage_v=volts))
        elif rng.random() < 0.7:
            designed.forecast(interval(NOON + start * MINUTE, rng.choice([0.5, -3])))
        else:
            designed.override(clock.now, clock.now + HALF_HOUR, export_kw=0)
        clock.now += rng.choice([1, 1, 2, 9]) * MINUTE
        clock.now += timedelta(hours={35: 23, 40: 23, 44: 49}.get(step, 0))
        judge_readings(service)
        report = designed.compliance(clock.now - 4 * HALF_HOUR, clock.now)["breaches"]
        names = {each["customer"] or f"the cohort of {each['cohort']}" for each in report}
        assert culprits(designed) == names, step
        with service.database.reading() as session:
            feeder = session.get_one(Feeder, "lane")
            afresh = voltage_limits.look_at_voltages(session, feeder, EARLIEST, [], clock.now)
        expected = voltage_limits.voltage_alert(afresh.findings, clock.now)
        assert designed.alerts().get("voltage_beyond_limits") == (expected and expected[0].message)
        seen |= names | {bool(expected)}
    assert seen >= {"ash", "the cohort of north", True, False}


def test_only_what_is_new_is_judged(designed, service, clock, judged):
    clock.now = ONE + 5 * MINUTE
    designed.measure(reading("ash", 20))
    judge_readings(service)
    designed.measure(reading("birch", 20, (60, 65)))
    judge_readings(service)
    assert len(judged) == 1  # not twice in a minute
    for _ in range(3):
        clock.now += MINUTE
        judge_readings(service)
    assert judged[1:] == [Span(ONE, ONE + 6 * MINUTE)]
    assert culprits(designed) == {"ash", "birch"}
    clock.now = NOON + 5 * HALF_HOUR
    assert culprits(designed) == {"birch"}
    judge_readings(service)
    assert len(judged) == 2


@on_sqlite
def test_a_late_member_settles_its_cohorts_breach(designed, north, service, clock):
    cedar, _ = at_meter(edge(north))
    clock.now = ONE + 5 * MINUTE
    north.measure(cedar)
    judge_readings(service)
    assert culprits(designed) == set()
    north.measure(reading("elm", 9.4))
    clock.now += MINUTE
    judge_readings(service)
    assert culprits(designed) == {"the cohort of north"}


def test_a_forecast_for_the_past_and_a_new_policy_have_old_readings_judged_again(
    lane, service, clock
):
    clock.now = ONE
    lane.measure(reading("ash", 3, voltage_v=241))
    judge_readings(service)
    assert {"breaches", "voltage_beyond_limits"} & lane.alerts().keys() == {"breaches"}
    lane.forecast(interval(NOON, load_kw=-3))
    clock.now += MINUTE
    judge_readings(service)
    assert "breaches" not in lane.alerts()
    lane.patch(FEEDER, {"policy": {"v_max_pu": 1.03}})
    clock.now += MINUTE
    judge_readings(service)
    assert "voltage_beyond_limits" in lane.alerts()


@on_sqlite
def test_judging_waits_for_a_design_near_its_gate(lane, service, clock, work):
    clock.now = NOON - 10 * MINUTE
    lane.measure(reading("ash", 20, (-30, -20)))
    lane.run()
    judge_readings(service)
    assert culprits(lane) == set()
    work()
    judge_readings(service)
    assert culprits(lane) == {"ash"}


def test_what_a_dead_worker_had_leased_is_judged_by_another(designed, service, clock):
    clock.now = ONE
    designed.measure(reading("ash", 20))
    with service.database.writing() as session:
        watches.gather_changes(session, clock.now)
        (lease,) = watches.lease_due(session, Subject.BREACHES, clock.now, 10)
    judge_readings(service)
    assert culprits(designed) == set()
    clock.now = lease.until
    judge_readings(service)
    with service.database.writing() as session:
        stale = [{"place": 0, "name": "elm", "interval": rfc3339(NOON), "end": rfc3339(ONE)}]
        watches.keep(session, lease, Look(stale), clock.now)
    assert culprits(designed) == {"ash"}


@on_postgres
def test_a_refresh_is_ordered_for_news_whether_or_not_a_worker_has_gathered_it(
    imported, service, clock, settle
):
    def due():
        with service.database.reading() as session:
            return feeders_to_refresh(session, clock.now)

    imported.measure(reading("ash", 1, (-9000, -8970)))
    assert due() == ["lane"]
    judge_readings(service)
    assert due() == ["lane"]
    settle()
    clock.now += HALF_HOUR
    assert due() == []
    with service.database.reading() as session:
        assert session.get(Watch, ("lane", Subject.LEARNING.value)) is None
