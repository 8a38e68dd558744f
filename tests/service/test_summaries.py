"""`/status` and `/metrics` are read from stored summaries, which must never be out of date."""

import random
from contextlib import contextmanager
from datetime import timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import event, func, select

from app.jobs.watching import judge_readings, renew_summaries
from app.operations.health import summaries
from app.store.health import StatusChange
from tests.service.driver import FEEDER, HALF_HOUR, NOON, interval, on_postgres, on_sqlite, reading
from tests.service.plain_status import plain_health

MINUTE = timedelta(minutes=1)


def assert_is_plain(operator, service, note=None):
    expected, status = plain_health(service), operator.get("/v1/status")
    assert status["feeders"] == expected, note
    totals = {side: sum(f[side] for f in expected) for side in ("export_kw", "import_kw")}
    severities = [each["severity"] for each in expected]
    totals |= {each: severities.count(each) for each in ("critical", "warning", "ok")}
    assert status["fleet"] == pytest.approx(totals | {"feeders": len(expected)}), note
    return {alert["code"] for each in expected for alert in each["alerts"]}


@contextmanager
def statements_of(service):
    seen = []

    def note(_connection, _cursor, statement, *_):
        seen.append(statement)

    event.listen(service.database.engine, "before_cursor_execute", note)
    yield seen
    event.remove(service.database.engine, "before_cursor_execute", note)


@on_postgres  # on SQLite, test_random_sequences makes the same comparison
def test_whatever_happens_the_status_is_the_plain_one(lane, work, service, clock):
    rng, others, overrides, codes = random.Random(1), [], [], set()
    lane.patch(FEEDER, {"schedule": {"horizon_hours": 1}})
    lane.forecast(interval(NOON + 2 * HALF_HOUR, load_kw=4), interval(NOON + 3 * HALF_HOUR))
    lane.run(intervals=5)
    work()
    clock.now = NOON - 20 * MINUTE

    def wait():
        clock.now += rng.choice([1, 3, 4, 5, 7, -2]) * MINUTE

    def override():
        start = clock.now + rng.choice([0, 20]) * MINUTE
        overrides.append(lane.override(start, start + 5 * MINUTE, export_kw=rng.random())["id"])

    def lift():
        if overrides:
            lane.ask("DELETE", f"{FEEDER}/overrides/{overrides.pop()}", 204)

    def forecast():
        lane.forecast(interval(NOON + rng.randrange(8) * HALF_HOUR, rng.random()))

    def register():
        lane.register({"id": "ash", "fallback_export_kw": rng.choice([0, 9])})

    def measure():
        minutes = (clock.now - NOON) // MINUTE
        lane.measure(reading("elm", 30, (minutes - 119, minutes - 110), voltage_v=270))
        judge_readings(service)

    def come_and_go():
        if others and rng.random() < 0.4:
            lane.ask("DELETE", f"/v1/feeders/{others.pop(0)}", 204)
        else:
            others.append(lane.post("/v1/feeders", {"id": f"{rng.choice('aZé')}{step}"})["id"])

    def rename():
        lane.patch(FEEDER, {"name": f"Lane {step}"})

    for step in range(90):
        act = rng.choice(
            [override, lift, forecast, register, measure, come_and_go, rename, *[wait] * 6]
        )
        act()
        if step == 70:
            lane.patch(FEEDER, {"policy": {"v_max_pu": 1.01}})
        if rng.random() < 0.3:
            renew_summaries(service)
        codes |= assert_is_plain(lane, service, (step, act.__name__))
    assert codes >= {"in_fallback", "overridden", "stale_inputs", "outdated_design", "breaches"}


def test_with_nothing_running_the_critical_alerts_still_come(designed, clock):
    clock.now = NOON
    assert "in_fallback" not in designed.alerts()
    clock.now = NOON + HALF_HOUR
    assert "in_fallback" in designed.alerts()
    clock.now = NOON + MINUTE
    designed.patch(FEEDER, {"policy": {"v_max_pu": 1.01}})
    assert "outdated_design" in designed.alerts()
    assert [a["code"] for a in designed.get("/v1/status")["alerts"]] == [
        "no_worker",
        "no_scheduler",
    ]


def test_a_summary_that_holds_is_not_worked_out_again(designed, service):
    designed.post("/v1/feeders", {"id": "gone"})
    designed.ask("DELETE", "/v1/feeders/gone", 204)
    renew_summaries(service)
    with service.database.reading() as session:
        assert session.scalar(select(func.count(StatusChange.id))) == 0
    with statements_of(service) as statements:
        designed.get("/v1/status")
        renew_summaries(service)
    assert statements
    assert not [each for each in statements if "publications" in each]


def test_a_slow_process_does_not_store_its_older_summary_over_a_newer(designed, service, clock):
    clock.now = NOON
    with service.database.reading() as session:
        older = summaries.work_out(session, ["lane"], clock.now)
    designed.override(export_kw=0)
    assert "overridden" in designed.alerts()
    with service.database.writing() as session:
        assert summaries.store(session, older) == set()
    assert "overridden" in designed.alerts()


def test_a_change_that_comes_while_a_summary_is_made_outdates_it(designed, service, clock):
    clock.now = NOON
    with service.database.reading() as session:
        renewal = summaries.work_out(session, ["lane"], clock.now)
    designed.override(export_kw=0)
    with service.database.writing() as session:
        assert summaries.store(session, renewal) == {"lane"}
    assert "overridden" in designed.alerts()


def test_summaries_that_cannot_be_stored_are_served_all_the_same(designed, service, clock):
    for name in ("a", "z"):
        designed.post("/v1/feeders", {"id": name})
    designed.get("/v1/status")
    designed.patch("/v1/feeders/a", {"name": "Avenue"})
    designed.override(clock.now, export_kw=0)
    with service.database.writing() as session:
        session.scalars(select(summaries.FeederSummary).with_for_update()).all()
        assert "overridden" in assert_is_plain(designed, service)
        first = designed.get("/v1/status", limit=2)
        rest = designed.get("/v1/status", limit=2, cursor=first["next"])
        assert [each["id"] for each in first["feeders"] + rest["feeders"]] == ["lane", "a", "z"]
        assert designed.get("/v1/status", search="AVE")["matching"] == 1
    assert designed.get("/v1/status", search="\0")["matching"] == 0


@on_sqlite
def test_tags_narrow_the_status_and_the_metrics(operator):
    awkward = 'a "b" \\c'
    for name, tags in ((awkward, ["North"]), ("d", ["south"]), ("e", [])):
        operator.post("/v1/feeders", {"id": name, "tags": tags})
    northern = operator.as_role("viewer", tags=["north"])

    def shown(caller, **query):
        status = caller.get("/v1/status", **query)
        assert status["fleet"]["feeders"] == status["matching"] == len(status["feeders"])
        return [each["id"] for each in status["feeders"]]

    assert shown(operator, tag=["NORTH", "south"]) == [awkward, "d"]
    assert shown(northern) == shown(operator, tag="north") == [awkward]
    assert shown(northern, tag="south") == shown(northern, feeder="d") == []
    families = text_string_to_metric_families(northern.send("GET", "/metrics").text)
    labels = [sample.labels for family in families for sample in family.samples]
    assert {each["feeder"] for each in labels if "feeder" in each} == {awkward}
