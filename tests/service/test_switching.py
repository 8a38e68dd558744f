"""A model that is valid for a period. OpenDSS judges what is served on the model that holds."""

from datetime import timedelta

import pytest
from sqlalchemy import Engine, event, select

from app.intervals import rfc3339
from app.jobs.scheduler import refresh_feeders, tick, tidy
from app.jobs.watching import judge_readings
from app.store.tables import Forecast, NetworkUpload
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    NOON,
    STRONG,
    WEAK,
    battery,
    interval,
    model,
    on_sqlite,
    reading,
)
from tests.service.judge import Grid, served
from tests.service.plans import PLANS, as_sent, plan

MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)
SECOND, THIRD, OVER = (NOON + n * HALF_HOUR for n in (1, 2, 3))
STARTS = (NOON, SECOND, THIRD)
USUAL, WEAKER, STRONGER = model(), model(ohms_per_km=WEAK), model(ohms_per_km=STRONG)
WITH_FIR, WITHOUT_ELM = model((*HOMES, "fir"), STRONG), model(HOMES[:3], STRONG)
# Ash is now at the far end, so that each model gives somebody more than the other does.
REVERSED = model(HOMES[::-1])


@pytest.fixture
def roll(service, worker):
    def later():
        worker.drain()
        service.clock.now += timedelta(seconds=5)
        tick(service)
        worker.drain()

    return later


@pytest.fixture
def dso(lane, roll):
    """Three intervals from noon are designed, and provisional."""
    lane.forecast(interval(THIRD))
    roll()
    return lane


def runs(operator):
    return [operator.envelope(at=start)["run_id"] for start in STARTS]


def holds(operator, start, script, **settings):
    envelopes = served(operator, start)
    assert envelopes["ash"]["source"] == "design"
    cohorts = [operator.cohort(at=start)]
    load_kw = dict.fromkeys(envelopes, 0.5)
    return not Grid(script, **settings).worst(envelopes, cohorts, load_kw)[0].breaks()


def model_of(operator, start):
    run_id = operator.envelope(at=start)["run_id"]
    return operator.send("GET", f"/v1/runs/{run_id}/model", params={"at": rfc3339(start)}).text


def download(operator, path=f"{FEEDER}/network/model", **query):
    return operator.send("GET", path, params=as_sent(query)).text


def test_only_its_period_is_designed_on_a_plan_until_it_is_cancelled(dso, roll):
    first, _, third = runs(dso)
    standing = dso.get(FEEDER)["network"]
    assert not holds(dso, SECOND, WEAKER)
    address = plan(dso, WEAKER, valid_from=SECOND, valid_until=THIRD)
    assert runs(dso) == [first, None, third]  # with no worker having run
    assert "still being imported" in dso.alerts()["plan_not_ready"]
    roll()
    assert runs(dso)[::2] == [first, third]
    assert dso.get(f"{FEEDER}/runs")["items"][0]["progress"]["total"] == 1
    assert holds(dso, SECOND, WEAKER)
    assert [model_of(dso, start) for start in STARTS] == [USUAL, WEAKER, USUAL]
    assert [download(dso, at=start) for start in STARTS] == [USUAL, WEAKER, USUAL]
    assert download(dso, f"{address}/model") == WEAKER
    assert download(dso, at=SECOND, standing=True) == USUAL
    assert dso.get(FEEDER)["network"] == standing
    assert not {"plan_not_ready", "outdated_design"} & dso.alerts().keys()
    (listed,) = dso.get(PLANS)["items"]
    assert listed == dso.get(address)
    assert (listed["state"], listed["status"]) == ("scheduled", "ready")
    assert (listed["valid_from"], listed["report"]["customers"]) == (rfc3339(SECOND), 4)

    for _ in range(2):
        dso.ask("DELETE", address, 204)
    roll()
    assert runs(dso)[::2] == [first, third]
    assert model_of(dso, SECOND) == USUAL
    assert dso.get(PLANS)["items"] == []
    assert dso.get(PLANS, include_closed=True)["items"][0]["state"] == "cancelled"
    assert "cancelled" in dso.patch(address, {"margin_minutes": 5}, 409)["detail"]


@on_sqlite
def test_an_interval_with_a_switch_holds_on_both_models(dso, roll):
    assert not holds(dso, NOON, REVERSED)
    address = plan(dso, REVERSED, valid_from=NOON + 10 * MINUTE, valid_until=THIRD)
    roll()
    assert holds(dso, NOON, USUAL)
    assert holds(dso, NOON, REVERSED)
    assert not holds(dso, SECOND, USUAL)
    # Nobody is left with much less than the lesser of what the two models give.
    both, switched, usual = (served(dso, start) for start in STARTS)
    for home in ("ash", "birch"):
        least_kw = min(switched[home]["export_kw"], usual[home]["export_kw"])
        assert both[home]["export_kw"] > 0.75 * least_kw > 0.5
        assert both[home]["export_limited_by"]["kind"] != "capability"

    dso.patch(address, {"margin_minutes": 5})
    roll()
    for start in (SECOND, THIRD):
        assert holds(dso, start, USUAL)
        assert holds(dso, start, REVERSED)


@on_sqlite
def test_past_the_gate_a_design_is_checked_on_the_plan_and_never_replaced(dso, roll, clock):
    before, clock.now = runs(dso), NOON
    stronger = plan(dso, STRONGER, valid_until=SECOND)
    roll()
    assert runs(dso) == before
    weaker = plan(dso, WEAKER, valid_from=NOON + 20 * MINUTE, valid_until=NOON + 25 * MINUTE)
    roll()
    assert runs(dso) == [None, *before[1:]]
    assert "not known to hold" in dso.alerts()["outdated_design"]
    assert dso.get(stronger)["state"] == "under_way"
    dso.ask("DELETE", weaker, 204)
    assert runs(dso) == before


@on_sqlite
def test_a_plan_that_fails_to_import_has_the_fallbacks_and_an_alert(dso, roll):
    first, _, third = runs(dso)
    period = {"valid_from": SECOND, "valid_until": THIRD}
    good = plan(dso, WEAKER, **period)
    roll()
    bad = plan(dso, "not a model", **period)
    roll()
    assert runs(dso) == [first, None, third]
    alert, (error, *_) = dso.alert("plan_not_ready"), dso.get(bad)["report"]["errors"]
    assert (alert["severity"], alert["start"]) == ("critical", rfc3339(SECOND))
    assert error["message"] in alert["message"]
    assert "import_failed" not in dso.alerts()
    assert dso.poll(dso.run(SECOND))["intervals"][0]["error"]["code"] == "plan_not_ready"
    # It replaced nothing, so the plan before it holds again.
    dso.ask("DELETE", bad, 204)
    assert model_of(dso, SECOND) == WEAKER
    better = plan(dso, STRONGER, **period)
    roll()
    assert dso.get(good)["state"] == "replaced"
    dso.ask("DELETE", better, 204)
    roll()
    assert model_of(dso, SECOND) == USUAL
    assert "plan_not_ready" not in dso.alerts()


@on_sqlite
def test_a_plan_follows_the_standing_settings_but_for_its_own(dso, roll, service):
    address = plan(dso, STRONGER, {"source_pu": 1.01}, valid_from=SECOND, valid_until=THIRD)
    with service.database.writing() as session:
        for row in session.scalars(select(Forecast)):
            row.learnt_source_pu, row.learnt_source_error_pu = 0.99, 0.001
    roll()
    listed = dso.get(f"{FEEDER}/forecasts", from_=NOON)["items"]
    assert [each["source_origin"] for each in listed] == ["readings", "setting", "readings"]
    during = runs(dso)[1]
    dso.change_settings(source_pu=1.02)
    dso.upload(WEAKER)
    roll()
    assert runs(dso)[1] == during
    assert dso.get(f"/v1/runs/{during}/case", at=SECOND)["network"]["source_pu"] == 1.01
    dso.accept("plan_predates_model", message=dso.alerts()["plan_predates_model"])
    assert "plan_predates_model" not in dso.alerts()

    rated = {"source_pu": 1.01, "line_ratings_a": {"thin": 12}}
    assert not holds(dso, SECOND, STRONGER, **rated)
    dso.change_settings(line_ratings_a={"thin": 12})
    assert runs(dso)[1] is None
    roll()
    assert holds(dso, SECOND, STRONGER, **rated)
    assert rated.items() <= dso.get(address)["settings"].items()


@on_sqlite
def test_a_customer_that_a_plan_moves_away_has_only_its_fallback(dso, roll, clock, service):
    key = dso.as_role("device", feeder="lane", customer="elm")
    roll()
    clock.now = NOON
    address = plan(dso, WITHOUT_ELM, valid_until=SECOND + 15 * MINUTE)
    roll()
    # The final design would hold on this stronger network, but it has an envelope for elm.
    assert runs(dso)[0] is None
    assert "envelopes for elm" in dso.alerts()["outdated_design"]
    assert dso.get(address)["report"]["customers_removed"] == ["elm"]
    dso.patch(address, as_sent({"valid_until": THIRD + 15 * MINUTE}))
    roll()
    for start in (SECOND, THIRD):
        away = key.envelope("elm", start)
        assert (away["source"], away["export_kw"], away["import_kw"]) == ("fallback", 0, 0)
        assert dso.cohort(at=start)["members"] == ["cedar"]
    assert holds(dso, THIRD, USUAL)
    offers = dso.get(f"{FEEDER}/offers", from_=THIRD, to=OVER + HALF_HOUR)["items"]
    assert [each["declared_export_kw"] for each in offers] == [30, 40]
    # Its fallback needs room only in the interval in which it comes back, and has it.
    dso.register({"id": "elm", "aggregator": "south"})
    dso.declare(battery("elm", max_export_kw=20))
    assert "fallback_not_reserved" not in dso.alerts()
    dso.register({"id": "elm", "fallback_export_kw": 0.2})
    assert dso.alert("fallback_not_reserved")["start"] == rfc3339(THIRD)
    roll()
    assert "fallback_not_reserved" not in dso.alerts()
    clock.now = OVER
    dso.measure(*(reading(home, 19, (30, 60), voltage_v=260) for home in ("ash", "elm")))
    judge_readings(service)
    assert "ash" in (beyond := dso.alerts()["voltage_beyond_limits"])
    assert "elm" not in beyond
    assert [each["customer"] for each in dso.compliance(NOON, OVER)["breaches"]] == ["ash"]


def test_a_customer_that_a_plan_brings_is_served_in_its_period_alone(dso, roll, clock, service):
    first, _, third = runs(dso)
    address = plan(dso, WITH_FIR, valid_from=SECOND, valid_until=THIRD)
    roll()
    assert "adds fir" in dso.alerts()["plan_adds_customers"]
    assert runs(dso)[::2] == [first, third]
    assert dso.forecast(*map(interval, STARTS))["incomplete"] == [rfc3339(SECOND)]
    dso.forecast(interval(SECOND, homes=["fir"]))
    dso.declare(battery("fir"))
    key = dso.as_role("device", feeder="lane", customer="fir")
    roll()
    assert [key.envelope("fir", at)["export_kw"] > 0 for at in STARTS] == [False, True, False]
    assert holds(dso, SECOND, WITH_FIR)
    assert runs(dso)[::2] == [first, third]
    assert "fallback_not_reserved" not in dso.alerts()
    for at, has_fir in ((NOON, False), (SECOND, True)):
        assert ("fir" in download(dso, f"{FEEDER}/network/geometry", at=at)) == has_fir
    dso.register({"id": "fir", "volt_var": [[210, 0], [220, -1.5]]})
    assert runs(dso) == [first, None, third]

    clock.now = THIRD + 3 * DAY + MINUTE
    tidy(service)
    key.envelope("fir", status=404)
    assert dso.get(address)["state"] == "ended"
    clock.now += 91 * DAY
    tidy(service)
    dso.get(address, 404)
    assert download(dso) == USUAL


@on_sqlite
def test_a_customer_that_left_and_is_planned_back_is_not_served_from_an_old_design(
    dso, roll, clock
):
    clock.now = NOON
    dso.upload(WITHOUT_ELM)
    roll()
    assert runs(dso)[0]
    plan(dso, USUAL, valid_from=THIRD)
    roll()
    assert [dso.envelope("elm", at)["export_kw"] > 0 for at in STARTS] == [False, False, True]


@on_sqlite
def test_a_moved_customers_readings_go_to_its_usual_feeder(lane, worker):
    lane.post("/v1/feeders", {"id": "other"})
    lane.upload(WITHOUT_ELM, feeder="/v1/feeders/other")
    worker.drain()
    plan(lane, USUAL, feeder="/v1/feeders/other", valid_from=NOON)
    worker.drain()
    lane.post("/v1/measurements", {"readings": [reading("elm", 1, (-300, -270))]})
    assert lane.get(f"{FEEDER}/measurements", from_=NOON - DAY)["items"][0]["customer"] == "elm"


@on_sqlite
def test_a_switched_network_is_not_learnt_from_and_its_customers_are_forecast(
    imported, service, roll, clock
):
    clock.now = NOON - 10 * MINUTE
    imported.patch(FEEDER, {"forecasting": {"automatic": True}, "schedule": {"horizon_hours": 1}})
    imported.declare(battery("ash"))
    plan(imported, WITH_FIR, valid_from=NOON - 4 * HALF_HOUR, valid_until=NOON + 10 * MINUTE)
    imported.measure(
        *(
            reading(home, -0.5, (at, at + 30), voltage_v=245 if at >= -120 else 230)
            for at in range(-2 * 1440, -30, 30)
            for home in HOMES
        )
    )
    for _ in range(2):
        refresh_feeders(service)
        roll()
    estimates = imported.all_pages(f"{FEEDER}/source-estimates", from_=NOON - DAY, to=NOON)
    assert estimates[-1]["end"] == rfc3339(NOON - 4 * HALF_HOUR)
    assert max(each["source_pu"] for each in estimates) < 1.02
    (forecast,) = imported.get(f"{FEEDER}/forecasts", from_=NOON, to=SECOND)["items"]
    assert forecast["provenance"]["fir"]["origin"] == "neighbours"
    assert [each["source"] for each in served(imported).values()] == [*["design"] * 4, "fallback"]


@on_sqlite
def test_a_plan_that_is_long_ahead_is_kept(imported, service, clock):
    address = plan(imported, WEAKER, valid_from=NOON + 200 * DAY)
    imported.upload(USUAL)
    clock.now += 100 * DAY
    tidy(service)
    assert imported.get(address)["valid_until"] is None


@on_sqlite
@pytest.mark.parametrize(
    ("terms", "where"),
    [
        ({"valid_from": SECOND, "valid_until": SECOND}, "valid_until"),
        ({"valid_until": NOON - DAY}, "valid_until"),
        ({"valid_from": "2131-03-04T12:00"}, "valid_from"),
        ({"valid_from": NOON, "valid_to": SECOND}, "valid_to"),
        ({"start": NOON}, "start"),
        ({"Until": SECOND}, "Until"),
        ({"margin_minutes": 5}, "margin_minutes"),
        ({"valid_from": NOON, "margin_minutes": -1}, "margin_minutes"),
    ],
)
def test_a_period_that_makes_no_sense_is_refused(imported, service, terms, where):
    assert plan(imported, WEAKER, status=422, **terms)["errors"][0]["where"] == where
    with service.database.reading() as session:
        assert len(session.scalars(select(NetworkUpload)).all()) == 1


@on_sqlite
def test_a_plan_needs_a_standing_model_and_belongs_to_its_feeder(imported):
    imported.post("/v1/feeders", {"id": "other"})
    refusal = plan(imported, USUAL, status=409, feeder="/v1/feeders/other", valid_from=NOON)
    assert "no network yet" in refusal["detail"]
    imported.get(plan(imported, USUAL, valid_from=NOON).replace("lane", "other"), 404)


@on_sqlite
def test_a_period_in_the_query_does_not_replace_the_standing_model(imported):
    files, query = {"model": ("works.dss", WEAKER)}, as_sent({"valid_from": NOON})
    imported.ask("PUT", f"{FEEDER}/network", 422, files=files, params=query)


@on_sqlite
def test_a_feeder_with_no_plans_never_asks_for_them(lane, worker):
    asked = []

    def note(_connection, _cursor, statement, *_):
        asked.append("network_uploads.closed_at IS NULL" in statement)

    event.listen(Engine, "before_cursor_execute", note)
    try:
        lane.run()
        worker.drain()
        without, _ = sum(asked), plan(lane, WEAKER, valid_from=THIRD)
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert without == 0 < sum(asked)


@on_sqlite
def test_a_plan_under_way_holds_through_the_margin_of_the_one_that_follows(dso, roll, clock):
    plan(dso, WEAKER, valid_from=clock.now, valid_until=OVER)
    roll()
    clock.now = NOON - 50 * MINUTE
    plan(dso, STRONGER, valid_from=clock.now - MINUTE, valid_until=OVER, margin_minutes=75)
    roll()
    roll()
    assert {each["source"] for each in served(dso, NOON).values()} == {"design"}
    assert holds(dso, NOON, WEAKER)
    assert holds(dso, NOON, STRONGER)
