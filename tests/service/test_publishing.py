"""One design per interval, the gate, and the fallback."""

import dataclasses
import threading
from datetime import timedelta
from itertools import pairwise

import pytest

from app.intervals import rfc3339
from app.jobs import steps
from app.operations import publications
from app.operations.inputs import feeders
from app.store import queue
from solver_core.formats.result import Result
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval

GATE = NOON - timedelta(minutes=5)


def claim(service):
    with service.database.writing() as session:
        return queue.claim(session, service.clock(), timedelta(minutes=1))


def some_result(operator, work):
    run = operator.run(publish=False)
    work()
    return Result.model_validate(operator.get(f"/v1/runs/{run['id']}/result"))


def test_what_is_served_is_the_result_row_for_row(lane, work):
    run = lane.run(intervals=2)
    assert run["status"] == "queued"
    work()
    run = lane.poll(run)
    assert (run["status"], run["progress"]["succeeded"]) == ("succeeded", 2)
    result = lane.get(f"/v1/runs/{run['id']}/result", at=NOON)
    added = {
        "start": "2131-03-04T12:00:00Z",
        "end": "2131-03-04T12:30:00Z",
        "run_id": run["id"],
        "status": "secure",
        "provisional": True,
        "source": "design",
        "one_sky": False,
    }
    last_moment = "2131-03-04T22:59:59.999+10:30"
    fallback = {"fallback_export_kw": 0, "fallback_import_kw": 0}
    no_orders = {"generation_kw": None, "consumption_kw": None, "disconnect": False}
    assert [lane.envelope(h, last_moment) for h in HOMES] == [
        c | added | fallback | no_orders for c in result["customers"]
    ]
    assert lane.cohort() == result["cohorts"][0] | added
    assert 0 < lane.envelope("elm")["export_kw"] < 10


def test_with_no_design_there_is_the_fallback(lane, clock):
    lane.register({"id": "ash", "fallback_export_kw": 1.5, "fallback_import_kw": 4})
    ash = lane.envelope()
    assert (ash["site_export_kw"], ash["site_import_kw"], ash["source"]) == (1.5, 4, "fallback")
    assert (ash["export_kw"], ash["import_kw"], ash["polygon"]) == (0, 0, [[0, 0]])
    assert (ash["run_id"], ash["status"], ash["provisional"]) == (None, None, True)
    cohort = lane.cohort()
    assert (cohort["source"], cohort["run_id"], cohort["export_kw"]) == ("fallback", None, 0)
    assert cohort["halfspaces"]["b"] == [0] * 8
    lane.cohort("south", status=404)
    now = lane.get(f"{FEEDER}/customers/ash/envelope")
    assert (now["start"], now["provisional"]) == ("2131-03-04T09:00:00Z", False)


def test_the_schedule_has_no_gaps(lane, work):
    lane.run(NOON + HALF_HOUR)
    work()
    url = f"{FEEDER}/customers/ash/envelopes"
    schedule = lane.all_pages(url, from_=GATE, to=NOON + 3 * HALF_HOUR, limit=3)
    assert [each["source"] for each in schedule] == ["fallback", "fallback", "design", "fallback"]
    assert all(earlier["end"] == later["start"] for earlier, later in pairwise(schedule))
    assert len(lane.get(url)["items"]) == 49


def test_history_stays_gapless_when_the_interval_length_changes(lane, work, clock):
    lane.run(NOON + HALF_HOUR)
    work()
    clock.now = NOON + 3 * HALF_HOUR
    lane.patch(FEEDER, {"schedule": {"interval_minutes": 20}})
    schedule = lane.all_pages(
        f"{FEEDER}/customers/ash/envelopes", from_=NOON, to=NOON + 3 * HALF_HOUR, limit=2
    )
    starts = [each["start"][11:16] for each in schedule]
    assert starts == ["12:00", "12:20", "12:30", "13:00", "13:20"]
    assert [lane.envelope(at=each["start"]) for each in schedule] == schedule


@pytest.mark.parametrize(
    ("minutes", "has_cohort", "edges"),
    [
        (20, True, [0, 20, 30, 60, 80, 100, 120]),
        (20, False, [0, 20, 30, 60, 80, 100, 120]),
        (60, True, [0, 30, 60, 120]),
    ],
)
def test_every_answer_has_the_same_gaps_after_a_change_of_length(
    lane, work, clock, minutes, has_cohort, edges
):
    lane.declare(*(battery(home, coordinated=has_cohort) for home in ("cedar", "elm")))
    lane.run(NOON + HALF_HOUR)
    work()
    lane.declare(*(battery(home, coordinated=True) for home in ("cedar", "elm")))
    clock.now = NOON + 3 * HALF_HOUR
    lane.patch(FEEDER, {"schedule": {"interval_minutes": minutes}})
    url = f"{FEEDER}/customers/elm/envelopes"
    for start, end in pairwise(NOON + timedelta(minutes=edge) for edge in edges):
        for at in (start, end - timedelta(seconds=1)):
            (scheduled,) = lane.get(url, from_=at, to=at + timedelta(seconds=1))["items"]
            for answer in (lane.envelope("elm", at), scheduled, lane.cohort(at=at)):
                assert (answer["start"], answer["end"]) == (rfc3339(start), rfc3339(end))


def test_a_gap_starts_where_a_design_of_the_old_length_ends(designed, clock):
    clock.now = NOON + 3 * HALF_HOUR
    designed.patch(FEEDER, {"schedule": {"interval_minutes": 60}})
    at, gap = NOON + timedelta(minutes=45), (NOON + HALF_HOUR, NOON + 2 * HALF_HOUR)
    scheduled = designed.get(f"{FEEDER}/customers/elm/envelopes", from_=at)["items"][0]
    for answer in (designed.envelope("elm", at), scheduled, designed.cohort(at=at)):
        assert [answer["start"], answer["end"]] == list(map(rfc3339, gap))


def test_a_design_is_replaced_until_the_gate_and_never_after(lane, work, clock):
    first = lane.run()
    work()
    clock.now = GATE - timedelta(seconds=10)
    lane.declare(battery("ash", max_export_kw=1))
    second = lane.run()
    work()
    before = lane.envelope()
    assert (before["run_id"], before["provisional"]) == (second["id"], True)
    assert before["export_kw"] <= 1
    clock.now = GATE
    lane.declare(battery("ash", max_export_kw=2))
    third = lane.run()
    work()
    assert lane.envelope() == before | {"provisional": False}
    outcomes = [lane.poll(run)["intervals"][0]["publication"] for run in (first, second, third)]
    assert outcomes == ["superseded", "published", "too_late"]


def test_a_replacement_that_meets_the_gate_while_being_written_is_undone(lane, work, service):
    first = lane.run()
    result = some_result(lane, work)
    before = lane.envelope()
    late = lane.run()
    lease = claim(service)
    times = iter([GATE - timedelta(seconds=10)] * 3)
    stalling = dataclasses.replace(service, clock=lambda: next(times, GATE))
    assert steps.finish(stalling, lease, result)
    assert next(times, None) is None
    assert lane.envelope() == before
    outcomes = [lane.poll(run)["intervals"][0]["publication"] for run in (first, late)]
    assert outcomes == ["published", "too_late"]


def test_an_interval_past_its_gate_can_still_get_its_first_design(lane, work, clock):
    clock.now = NOON + timedelta(minutes=10)
    run = lane.run()
    work()
    assert (lane.envelope()["run_id"], lane.envelope()["provisional"]) == (run["id"], False)


def test_shortening_the_gate_does_not_reopen_a_final_interval(lane, work, clock):
    first = lane.run(intervals=2)
    work()
    clock.now = GATE
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 0}})
    clock.now = GATE + timedelta(minutes=1)
    lane.run()
    work()
    assert (lane.envelope()["run_id"], lane.envelope()["provisional"]) == (first["id"], False)
    clock.now = NOON + HALF_HOUR - timedelta(minutes=1)
    assert lane.envelope(at=NOON + HALF_HOUR)["provisional"]


@pytest.mark.parametrize(("stalled", "status"), [("merge_policy", 200), ("commit_within", 409)])
def test_nor_one_that_becomes_final_during_the_request(
    lane, work, clock, monkeypatch, stalled, status
):
    lane.run()
    work()
    clock.now = GATE - timedelta(seconds=10)
    module = feeders if stalled == "merge_policy" else publications

    def stall(*arguments, step=getattr(module, stalled)):  # noqa: B008
        clock.now = GATE
        return step(*arguments)

    monkeypatch.setattr(module, stalled, stall)
    lane.patch(FEEDER, {"schedule": {"gate_closure_minutes": 0}}, status)
    assert not lane.envelope()["provisional"]


def test_the_newest_inputs_win_whichever_design_finishes_last(lane, work, service):
    result = some_result(lane, work)
    older = lane.run()
    slow = claim(service)
    lane.forecast(interval(NOON, load_kw=0.8))
    newer = lane.run()
    work()
    assert steps.finish(service, slow, result)
    assert lane.envelope()["run_id"] == newer["id"]
    assert lane.poll(older)["intervals"][0]["publication"] == "superseded"


def test_readers_never_see_a_gap_while_designs_are_replaced(lane, work):
    lane.run()
    work()
    for step in range(8):
        lane.forecast(interval(NOON, load_kw=step / 10))
        last = lane.run()
    worker, seen = threading.Thread(target=work), []
    worker.start()
    while worker.is_alive():
        seen.append(lane.envelope("birch"))
        worker.join(0.002)  # on a busy machine, reading without pause can starve it
    assert {each["source"] for each in seen} == {"design"}
    for each in {each["run_id"]: each for each in seen}.values():
        row = lane.get(f"/v1/runs/{each['run_id']}/result")["customers"][1]
        assert row.items() <= each.items()
    assert lane.envelope()["run_id"] == last["id"]


def test_a_what_if_is_never_served(lane, work):
    run = lane.run(publish=False, policy={"ac_secure": False, "v_max_pu": 1.1})
    work()
    assert lane.get(f"/v1/runs/{run['id']}/result")["status"] == "linear"
    assert lane.envelope()["source"] == "fallback"
    assert lane.get(FEEDER)["policy"]["v_max_pu"] == 1.05


def test_a_failed_interval_says_why_and_leaves_what_was_published(lane, work):
    lane.run()
    work()
    before = lane.envelope()
    lane.forecast(interval(NOON, load_kw=5000))
    run = lane.run(intervals=3)
    work()
    run = lane.poll(run)
    collapsed, fine, unforecast = run["intervals"]
    assert (run["status"], fine["publication"]) == ("failed", "published")
    assert collapsed["error"]["code"] in ("design_failed", "bad_input")
    assert unforecast["error"]["code"] == "missing_forecast"
    assert lane.envelope() == before
    assert lane.envelope(at=NOON + 2 * HALF_HOUR)["source"] == "fallback"
    assert lane.alerts()["design_failed"] == f"{rfc3339(NOON)}: {collapsed['error']['message']}"
    assert lane.get(f"/v1/runs/{run['id']}/case", at=NOON)["customers"][0]["load_kw"] == 5000
    assert "failed" in lane.get(f"/v1/runs/{run['id']}/result", 404, at=NOON)["detail"]


@pytest.mark.parametrize("how", ["cancelled", "overtaken"])
def test_a_worker_that_lost_its_lease_changes_nothing(lane, work, service, clock, how):
    result = some_result(lane, work)
    run = lane.run()
    lease = claim(service)
    assert claim(service) is None
    if how == "cancelled":
        assert lane.post(f"/v1/runs/{run['id']}/cancel", status=200)["status"] == "cancelled"
    else:
        clock.now += timedelta(minutes=2)
        assert claim(service).attempt == 2
    assert not steps.finish(service, lease, result)
    assert lane.envelope()["source"] == "fallback"


def test_a_job_is_tried_a_bounded_number_of_times(lane, work, service, clock):
    run = lane.run()
    for _ in range(service.settings.job_attempts):
        assert claim(service)
        clock.now += timedelta(minutes=2)
    work()
    assert lane.poll(run)["intervals"][0]["error"]["code"] == "attempts_used_up"
