"""A design is served only while it is known to hold for the present network and limits."""

from datetime import timedelta

import pytest
from sqlalchemy import Engine, event

from app.intervals import rfc3339
from app.jobs.scheduler import tick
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

MINUTE = timedelta(minutes=1)
LATER = NOON + HALF_HOUR
WITH_FIR = (*HOMES, "fir")


@pytest.fixture
def final(lane, worker, clock):
    """The half hour from noon has begun, and the next is designed and provisional."""
    lane.run(intervals=2)
    worker.drain()
    clock.now = NOON
    return lane


def upload(operator, worker, script, **options):
    """Imported, with nothing else done."""
    operator.upload(script, **options)
    while operator.get(FEEDER)["network"]["status"] == "importing":
        assert worker.step()


def roll(service, worker):
    service.clock.now += timedelta(seconds=5)
    tick(service)
    worker.drain()


def sources(operator, start=NOON):
    return {each["source"] for each in served(operator, start).values()}


def limit(operator, **policy):
    operator.patch(FEEDER, {"policy": policy})


def test_a_weaker_network_with_a_load_that_has_no_forecast(final, worker, service, clock):
    weaker = model(WITH_FIR, WEAK).replace("normamps=90", "normamps=12")
    before = served(final, LATER)
    upload(final, worker, weaker)
    roll(service, worker)
    clock.now = LATER
    after, grid = served(final, LATER), Grid(weaker)
    had_it_stayed, _ = grid.worst(after | before, load_kw={"fir": 0.5})
    assert had_it_stayed.v_max_pu > 1.06
    assert had_it_stayed.v_min_pu < 0.93
    assert had_it_stayed.loading > 1
    assert not grid.worst(after, load_kw=dict.fromkeys(WITH_FIR, 0.5))[0].breaks()
    alert = final.alert("outdated_design")
    assert alert["severity"] == "critical"
    assert "the forecast lacks fir" in alert["message"]


def test_a_weaker_network_withdraws_the_final_interval_for_good(final, worker, service):
    before = served(final)
    upload(final, worker, model(ohms_per_km=WEAK))
    grid = Grid(model(ohms_per_km=WEAK))
    assert grid.worst(before)[0].breaks()
    assert sources(final) == sources(final, LATER) == {"fallback"}
    assert "yet to check" in final.alerts()["outdated_design"]
    roll(service, worker)
    late = final.run()
    worker.drain()
    # A device that is out of touch may still follow the old design, so there can't be a new one.
    assert final.poll(late)["intervals"][0]["publication"] == "too_late"
    assert sources(final) == {"fallback"}
    assert final.get("/v1/status")["feeders"][0]["severity"] == "critical"
    assert final.alert("outdated_design")["intervals"] == 1
    (withdrawn, _) = final.poll({"id": before["ash"]["run_id"]})["intervals"]
    assert "could reach" in withdrawn["withdrawn_because"]
    assert sources(final, LATER) == {"design"}
    assert not grid.worst(served(final, LATER), [final.cohort(at=LATER)])[0].breaks()


def test_a_lower_limit_and_a_cancelled_run(final, worker, service):
    before = served(final, LATER)
    limit(final, v_max_pu=1.02)
    assert Grid(model()).worst(before)[0].breaks(v_max_pu=1.02)
    service.clock.now += timedelta(seconds=5)
    tick(service)
    final.post(f"/v1/runs/{final.get(f'{FEEDER}/runs')['items'][0]['id']}/cancel", status=200)
    roll(service, worker)
    assert sources(final) == sources(final, LATER) == {"fallback"}
    assert final.alert("outdated_design")["intervals"] == 2
    metrics = final.send("GET", "/metrics").text
    assert 'leeway_feeder_alert{code="outdated_design",feeder="lane",level="critical"} 1' in metrics


def test_every_route_serves_the_fallback_with_no_worker_running(final, north):
    final.register({"id": "ash", "fallback_export_kw": 0.1})
    limit(final, v_min_pu=0.97)
    ash = final.envelope()
    assert (ash["source"], ash["run_id"], ash["provisional"]) == ("fallback", None, False)
    assert (ash["export_kw"], ash["site_export_kw"], ash["polygon"]) == (0, 0.1, [[0, 0]])
    assert final.get(f"{FEEDER}/customers/ash/envelopes")["items"][0] == ash
    table = final.send("GET", f"{FEEDER}/envelopes?format=csv").text
    assert ("fallback" in table, "design" in table) == (True, False)
    assert (north.cohort()["source"], north.cohort()["export_kw"]) == ("fallback", 0)
    assert north.dispatch(total_kw=1)["total_kw"] == 0
    north.allocate(409, at=LATER, cedar=(1, 1))
    offers = final.get(f"{FEEDER}/offers")["items"]
    assert {(each["export_kw"], each["run_id"]) for each in offers} == {(0, None)}
    (health,) = final.get("/v1/status")["feeders"]
    assert (health["covered_until"], health["export_kw"]) == (None, 0)
    assert {"outdated_design", "in_fallback"} <= final.alerts().keys()


@on_sqlite
def test_an_envelope_is_still_read_in_one_statement(final):
    limit(final, v_max_pu=1.02)
    statements = []

    def note(*arguments):
        statements.append(arguments[2])

    event.listen(Engine, "before_cursor_execute", note)
    final.envelope()
    event.remove(Engine, "before_cursor_execute", note)
    assert len([each for each in statements if "api_keys" not in each]) == 1


def test_designs_that_pass_are_kept_with_their_allocations(final, north, worker):
    north.allocate(at=LATER, cedar=(0.6, 0.1), elm=(0.6, 0.1))
    before = [served(final, at) for at in (NOON, LATER)], north.cohort()
    upload(final, worker, model(ohms_per_km=STRONG))
    assert sources(final) == {"fallback"}
    worker.drain()
    assert ([served(final, at) for at in (NOON, LATER)], north.cohort()) == before
    assert north.allocation(at=LATER)["state"] == "in_force"
    assert "outdated_design" not in final.alerts()
    limit(final, v_max_pu=1.06)
    assert sources(final) == {"design"}


@on_sqlite
def test_changes_that_cannot_matter_leave_no_gap(lane, worker, clock):
    lane.change_settings(line_ratings_a={"thin": 50}, source_error_pu=0.002)
    limit(lane, gamma=2)
    lane.forecast(interval(NOON) | {"source_pu": 1.001})
    lane.run()
    worker.drain()
    clock.now = NOON
    before = served(lane)
    for change in (
        lambda: upload(lane, worker, model()),
        lambda: upload(lane, worker, "! surveyed\n" + model().replace("kw=1 ", "kw=1.1 ")),
        lambda: limit(lane, v_max_pu=1.06, v_min_pu=0.9, gamma=1),
        lambda: limit(lane, sigma_export=0, export_priority=0.9, line_facets=16),
        lambda: limit(lane, v_max_pu=1.05),
        lambda: lane.change_settings(line_ratings_a={"thin": 60}, source_error_pu=0.001),
        lambda: lane.change_settings(source_pu=1.04),  # the forecast has its own
    ):
        change()
        assert served(lane) == before
        assert lane.get("/v1/status")["queue"]["queued"] == 0


@on_sqlite
@pytest.mark.parametrize(
    "settings", [{"nominal_voltage_v": 225}, {"source_pu": 1.02}, {"line_ratings_a": {"thin": 5}}]
)
def test_a_setting_withdraws_at_once_and_undoing_it_restores(final, worker, settings):
    before = served(final)
    assert Grid(model(), **settings).worst(before)[0].breaks()
    final.change_settings(**settings)
    assert sources(final) == {"fallback"}
    worker.drain()
    assert sources(final) == {"fallback"}
    final.change_settings(nominal_voltage_v=None, source_pu=None, line_ratings_a={})
    assert served(final) == before


@on_sqlite
def test_a_higher_gamma_is_checked_against_the_stated_error(lane, worker):
    loads = [{"id": home, "load_kw": 0.5, "load_error_kw": 0.4} for home in HOMES]
    lane.forecast({"start": rfc3339(NOON), "customers": loads})
    lane.run()
    worker.drain()
    limit(lane, gamma=4)
    worker.drain()
    assert "could reach" in lane.alerts()["outdated_design"]


@on_sqlite
def test_a_new_load_is_checked_once_it_has_a_forecast(final, worker):
    before = served(final)
    upload(final, worker, model(WITH_FIR, STRONG))
    worker.drain()
    assert sources(final) == {"fallback"}
    final.forecast(interval(NOON, 0.2, ["fir"]), interval(LATER, 30, ["fir"]))
    worker.drain()
    after = served(final)
    assert (after.pop("fir")["source"], after) == ("fallback", before)
    assert sources(final, LATER) == {"fallback"}


@on_sqlite
def test_a_customer_that_left_takes_only_its_own_envelope(final, north, worker):
    before = served(final)
    upload(final, worker, model(HOMES[:3], STRONG))
    worker.drain()
    assert served(final) == {home: before[home] for home in HOMES[:3]}
    assert north.cohort()["members"] == ["cedar"]


@on_sqlite
def test_a_kept_design_says_when_it_has_become_stressed(imported, worker):
    imported.forecast(interval(NOON))
    imported.run()
    worker.drain()
    limit(imported, v_min_pu=0.999)
    worker.drain()
    assert imported.envelope()["status"] == "stressed"
    assert "stressed" in imported.alerts()
    limit(imported, v_min_pu=0.95)
    assert imported.envelope()["status"] == "secure"
    assert "stressed" not in imported.alerts()


@pytest.mark.parametrize("state", ["queued", "running", "being checked"])
def test_a_design_begun_before_the_change_is_checked_before_it_is_served(
    lane, worker, service, state
):
    run = lane.run()
    taken = None if state == "queued" else worker.take()
    if state == "being checked":
        lane.change_settings(line_ratings_a={"thin": 80})
        worker.finish(taken)
        taken = worker.take()
    limit(lane, v_max_pu=1.02)
    if taken:
        worker.finish(taken)
    while sources(lane) == {"fallback"} and worker.step():
        pass
    assert sources(lane) == {"fallback"}
    assert lane.poll(run)["intervals"][0]["error"]["code"] == "outdated_design"
    roll(service, worker)
    assert not Grid(model()).worst(served(lane), [lane.cohort()])[0].breaks(v_max_pu=1.02)
    assert sources(lane) == {"design"}


@on_sqlite
def test_a_check_that_was_overtaken_by_another_change_restores_nothing(final, worker):
    final.change_settings(line_ratings_a={"thin": 80})
    taken = worker.take()
    limit(final, v_max_pu=1.02)
    assert not worker.finish(taken)
    worker.drain()
    assert sources(final) == {"fallback"}


@on_sqlite
def test_a_run_with_looser_limits_of_its_own_is_held_to_the_feeders(designed, worker):
    before = served(designed)
    loose = designed.run(policy={"v_max_pu": 1.1})
    worker.drain()
    assert designed.poll(loose)["status"] == "failed"
    assert "could reach" in designed.alerts()["design_failed"]
    assert served(designed) == before
    designed.declare(*(battery(home, max_export_kw=0.5, max_import_kw=0.1) for home in HOMES))
    harmless = designed.run(policy={"v_max_pu": 1.1})
    worker.drain()
    assert designed.envelope()["run_id"] == harmless["id"]


@on_sqlite
def test_one_withdrawn_before_its_gate_can_be_replaced_after_it(designed, worker, service, clock):
    limit(designed, v_max_pu=1.02)
    clock.now = NOON + MINUTE
    roll(service, worker)
    assert (designed.envelope()["source"], designed.envelope()["provisional"]) == ("design", False)
    assert not Grid(model()).worst(served(designed))[0].breaks(v_max_pu=1.02)


def test_readings_are_judged_by_what_was_served_at_their_time(final, worker, clock):
    site_kw = final.envelope()["site_export_kw"]
    for minute, v_max_pu in ((5, 1.02), (15, 1.05), (20, 1.02)):
        clock.now = NOON + minute * MINUTE
        limit(final, v_max_pu=v_max_pu)
    final.measure(*(reading("ash", site_kw, (at, at + 5)) for at in range(0, 30, 5)))
    clock.now = LATER
    spans = {at: (NOON + at * MINUTE, NOON + (at + 5) * MINUTE) for at in range(0, 30, 5)}
    # A device has five minutes to learn of a withdrawal.
    assert [at for at, span in spans.items() if final.compliance(*span)["breaches"]] == [10, 25]
