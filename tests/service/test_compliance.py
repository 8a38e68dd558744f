"""Each home's load is forecast at 0.5 kW, and the tolerance is 0.2 kW."""

from datetime import timedelta

import numpy as np
import pytest

from app.intervals import rfc3339
from app.jobs.watching import judge_readings
from solver_core.formats.case import USUAL_KVAR_PER_KW
from tests.service.driver import (
    FEEDER,
    HALF_HOUR,
    HOMES,
    NOON,
    interval,
    on_sqlite,
    reading,
)

MINUTE = timedelta(minutes=1)
ONE = NOON + 2 * HALF_HOUR
LOAD_KVAR = 0.5 * USUAL_KVAR_PER_KW


@pytest.fixture
def designed(lane, work):
    lane.run(intervals=2)
    work()
    return lane


def statuses(report):
    return {each["id"]: each["status"] for each in report["customers"] + report["cohorts"]}


def breached_minutes(operator, site_kw, customer="ash"):
    """Those of the half hour from noon in which that power is a breach."""
    operator.measure(*(reading(customer, site_kw, (at, at + 1)) for at in range(30)))
    spans = [(NOON + at * MINUTE, NOON + (at + 1) * MINUTE) for at in range(30)]
    return [at for at, span in enumerate(spans) if operator.compliance(*span)["breaches"]]


def at_meter(answer, minutes=(0, 30), scale=1.0):
    return [
        reading(
            e["id"], scale * e["p_kw"] - 0.5, minutes, site_kvar=scale * e["q_kvar"] - LOAD_KVAR
        )
        for e in answer["customers"]
    ]


def edge(caller, sign=1, at=NOON):
    """A point on the edge of the cohort's set, outside the boxes."""
    answer = caller.dispatch(at=at, total_kw=sign * 100)
    assert not answer["within_boxes"]
    return answer


def test_a_breach_begins_beyond_the_limit_the_error_and_the_tolerance(lane, work):
    loads = [{"id": home, "load_kw": 0.5, "load_error_kw": 0.3} for home in HOMES]
    lane.forecast({"start": rfc3339(NOON), "customers": loads})
    lane.run()
    work()
    lane.forecast(interval(NOON, 5))  # the limits came from the design's own forecast
    ash, birch = lane.envelope("ash"), lane.envelope("birch")
    export_kw, import_kw = ash["site_export_kw"] + 0.3, birch["site_import_kw"] + 0.3
    lane.measure(reading("ash", export_kw + 0.199), reading("birch", -import_kw - 0.199))
    assert lane.compliance()["breaches"] == []
    assert len(lane.compliance(tolerance_kw=0)["breaches"]) == 2
    lane.measure(reading("ash", export_kw + 0.201), reading("birch", -import_kw - 1))
    first, second = lane.compliance()["breaches"]
    assert first == {
        "customer": "ash",
        "cohort": None,
        "start": rfc3339(NOON),
        "end": rfc3339(NOON + HALF_HOUR),
        "kind": "export",
        "excess_kw": 0.201,
        "site_kw": export_kw + 0.201,
        "limit_kw": pytest.approx(export_kw),
        "source": "design",
        "run_id": ash["run_id"],
        "members_beyond_box": [],
        "volt_var_shortfall_kvar": None,
    }
    assert (second["kind"], second["limit_kw"]) == ("import", pytest.approx(-import_kw))
    page = lane.compliance(limit=1)
    assert page["breaches"] + lane.compliance(cursor=page["next"])["breaches"] == [first, second]


@on_sqlite
def test_no_reading_is_not_compliant(designed):
    designed.measure(reading("ash", 0), reading("birch", 0, (0, 29)), reading("cedar", 0))
    report = designed.compliance()
    assert statuses(report) == {
        "ash": "compliant",
        "birch": "incomplete",
        "cedar": "compliant",
        "elm": "no_readings",
        "north": "incomplete",
    }
    assert report["customers_without_readings"] == ["elm"]
    assert [each["measured_s"] for each in report["customers"]] == [1800, 1740, 1800, 0]
    assert set(statuses(designed.compliance(NOON + HALF_HOUR, ONE)).values()) == {"no_readings"}
    designed.measure(reading("birch", 0, (20, 45)), reading("elm", 0))
    assert set(statuses(designed.compliance()).values()) == {"compliant"}


@on_sqlite
def test_with_reactive_power_it_is_the_polygon_that_counts(designed):
    ash = designed.envelope()
    corners = ash["polygon"]

    def kinds(*points, **query):
        designed.measure(
            *(
                reading(
                    "ash", p - 0.5, (at, at + 1), site_kvar=None if q is None else q - LOAD_KVAR
                )
                for at, (p, q) in enumerate(points)
            )
        )
        report = designed.compliance(end=NOON + len(points) * MINUTE, **query)
        return [each["kind"] for each in report["breaches"]]

    assert kinds(*corners, tolerance_kw=0) == []
    assert kinds((ash["export_kw"], None), tolerance_kw=0) == []
    assert kinds((ash["export_kw"] + 0.01, None), tolerance_kw=0) == ["export"]
    assert kinds((ash["export_kw"], 2), tolerance_kw=0) == ["reactive"]
    assert kinds((0, 2.3)) == ["reactive"]
    for here, ahead in zip(corners, [*corners[1:], corners[0]], strict=True):
        along = complex(*ahead) - complex(*here)
        outside = complex(*here) + along / 2 - 0.21j * along / abs(along)
        assert kinds((outside.real, outside.imag))


@on_sqlite
def test_a_reading_that_spans_intervals_is_held_to_the_mean_of_their_limits(lane, work):
    lane.forecast(interval(NOON + HALF_HOUR, 1.5))
    lane.run(intervals=2)
    work()
    first, second = (lane.envelope(at=at)["site_export_kw"] for at in (NOON, NOON + HALF_HOUR))
    assert abs(first - second) > 0.1
    mean_kw = (10 * first + 30 * second) / 40
    for beyond_kw, count in ((0.19, 0), (0.21, 1)):
        lane.measure(reading("ash", mean_kw + beyond_kw, (20, 60)))
        assert len(lane.compliance()["breaches"]) == count
        assert len(lane.compliance(NOON + HALF_HOUR, ONE)["breaches"]) == count


@on_sqlite
def test_short_readings_make_one_breach_for_an_interval(designed):
    powers = {0: 0, 5: 20, 10: 30, 15: 0, 20: 20, 25: 0, 30: 20}
    designed.measure(*(reading("ash", kw, (at, at + 5)) for at, kw in powers.items()))
    found = designed.compliance(end=ONE)["breaches"]
    assert [(each["start"][11:16], each["end"][11:16], each["site_kw"]) for each in found] == [
        ("12:05", "12:25", 30),
        ("12:30", "12:35", 20),
    ]


def test_an_override_binds_from_five_minutes_after_it_is_set_until_it_is_lifted(designed, clock):
    allowed_kw = designed.envelope()["site_export_kw"]
    clock.now = NOON + 8 * MINUTE
    override = designed.override(clock.now, export_kw=0)
    clock.now = NOON + 21 * MINUTE
    designed.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
    assert breached_minutes(designed, allowed_kw) == list(range(13, 21))
    assert designed.compliance()["breaches"][0]["source"] == "override"


@on_sqlite
def test_a_late_first_design_counts_from_when_it_was_published(lane, work, clock):
    clock.now = NOON + 12 * MINUTE
    lane.run()
    work()
    assert breached_minutes(lane, lane.envelope()["site_export_kw"]) == list(range(12))
    assert lane.compliance()["breaches"][0]["source"] == "fallback"


def test_the_fallback_as_it_was_then_is_always_allowed(designed, clock):
    for minute, fallback_kw in ((4, 30), (4, 20), (15, 1)):
        clock.now = NOON + minute * MINUTE
        designed.register({"id": "ash", "fallback_export_kw": fallback_kw})
    assert designed.envelope()["fallback_export_kw"] == 1
    assert breached_minutes(designed, 20) == [*range(4), *range(20, 30)]
    assert breached_minutes(designed, 30) == list(range(30))


@on_sqlite
def test_a_fallback_never_forces_a_device_to_act(lane, clock):
    lane.forecast(interval(NOON, 3, ["ash"]), interval(NOON + HALF_HOUR, -3, ["ash"]))
    lane.measure(reading("ash", -3), reading("ash", 3, (30, 60)), reading("birch", -3))
    assert [each["customer"] for each in lane.compliance(end=ONE)["breaches"]] == ["birch"]
    assert statuses(lane.compliance(end=ONE))["ash"] == "compliant"
    # With no forecast, import may all be load.
    lane.measure(*(reading(h, kw, (60, 90)) for h, kw in (("ash", -3), ("birch", 3), ("elm", 0))))
    unforecast = statuses(lane.compliance(ONE, ONE + HALF_HOUR))
    assert [unforecast[h] for h in ("ash", "birch", "elm")] == ["incomplete", "breach", "compliant"]
    clock.now += timedelta(days=91)  # by when a design may have been removed
    assert statuses(lane.compliance(ONE, ONE + HALF_HOUR))["birch"] == "incomplete"


def test_a_cohort_is_judged_against_its_set_and_not_its_boxes(designed, north):
    north.measure(*at_meter(edge(north), (0, 10)), *at_meter(edge(north, -1), (10, 30)))
    assert statuses(north.compliance(tolerance_kw=0)) == dict.fromkeys(
        ("cedar", "elm", "north"), "compliant"
    )
    rows = north.cohort()["halfspaces"]
    point = np.array([2.0, 2.0]) * [north.envelope(h)["export_kw"] for h in ("cedar", "elm")]
    north.measure(
        reading("cedar", point[0] - 0.5, (0, 10)), reading("elm", point[1] - 0.5, (0, 10))
    )
    report = north.compliance()
    (breach,) = report["breaches"]
    assert (breach["cohort"], breach["customer"], breach["kind"]) == ("north", None, "joint")
    assert breach["excess_kw"] == pytest.approx((rows["a_p"] @ point - rows["b"]).max(), abs=1e-3)
    assert (breach["end"], breach["members_beyond_box"]) == (
        rfc3339(NOON + 10 * MINUTE),
        ["cedar", "elm"],
    )
    assert statuses(report) == {"cedar": "incomplete", "elm": "incomplete", "north": "breach"}
    south = designed.as_role("aggregator", aggregator="south").compliance()
    assert (south["breaches"], statuses(south)) == ([], {"birch": "no_readings"})


@on_sqlite
def test_a_cohort_with_a_missing_member_is_never_compliant(designed, north):
    north.measure(at_meter(edge(north))[0])
    assert statuses(north.compliance()) == {
        "cedar": "incomplete",
        "elm": "no_readings",
        "north": "incomplete",
    }
    north.measure(reading("cedar", 11))
    assert [(each["customer"], each["kind"]) for each in north.compliance()["breaches"]] == [
        ("cedar", "export"),
        (None, "joint"),
    ]


@on_sqlite
def test_members_readings_need_not_be_of_one_length(designed, north):
    high, low = at_meter(edge(north), (0, 30)), at_meter(edge(north, -1, ONE - MINUTE), (30, 60))
    means = {name: (high[1][name] + low[1][name]) / 2 for name in ("site_kw", "site_kvar")}
    north.measure(high[0], low[0], reading("elm", minutes=(0, 60), **means))
    for span in ((NOON, ONE), (NOON, NOON + HALF_HOUR), (NOON + HALF_HOUR, ONE)):
        assert set(statuses(north.compliance(*span, tolerance_kw=1e-5)).values()) == {"compliant"}
    north.measure(high[0], high[0] | {"start": low[0]["start"], "end": low[0]["end"]})
    north.measure(reading("elm", high[1]["site_kw"] + 1, (0, 60), site_kvar=high[1]["site_kvar"]))
    (breach,) = north.compliance(end=ONE)["breaches"]
    assert (breach["start"], breach["end"], breach["kind"]) == (
        rfc3339(NOON),
        rfc3339(ONE),
        "joint",
    )


@on_sqlite
def test_an_aggregators_finer_readings_do_not_hide_the_operators(designed, north):
    north.measure(*(reading(h, 0, (at, at + 10)) for h in ("cedar", "elm") for at in (0, 10, 20)))
    designed.measure(reading("cedar", 8), reading("elm", 8))
    assert statuses(north.compliance())["north"] == "breach"


@on_sqlite
@pytest.mark.parametrize("sender", ["operator", "aggregator"])
@pytest.mark.parametrize(
    ("breach", "calm"),
    [
        ((0, 60), [(0, 30), (30, 60)]),
        ((0, 5), [(at, at + 1) for at in range(30)]),
        ((0, 25), [(0, 10), (10, 20), (20, 30)]),
        ((0, 30), [(0, 1)]),
    ],
)
def test_no_other_reading_hides_a_joint_breach(designed, north, sender, breach, calm):
    members = ("cedar", "elm")
    (designed if sender == "operator" else north).measure(*(reading(m, 8, breach) for m in members))
    north.measure(*(reading(member, 0, minutes) for member in members for minutes in calm))
    assert {each["kind"] for each in north.compliance(NOON, ONE)["breaches"]} == {"joint"}


def test_a_cohort_that_loses_a_member_is_held_to_its_allocated_boxes(designed, north, clock):
    north.allocate(cedar=(0.5, 0), elm=(0.5, 0))
    clock.now = NOON + 10 * MINUTE
    designed.register({"id": "cedar", "aggregator": "south"})
    designed.measure(*(reading("cedar", -0.5, (at, at + 1)) for at in range(30)))
    assert breached_minutes(designed, 0.3, "elm") == list(range(15, 30))
    (cohort,) = north.compliance()["cohorts"]
    assert (cohort["status"], cohort["expected_s"]) == ("compliant", 900)


@on_sqlite
def test_an_override_cuts_a_cohorts_set(designed, north):
    designed.override(customers=["elm"], export_kw=0.6)
    north.measure(*at_meter(edge(north)))
    assert statuses(north.compliance(tolerance_kw=0))["north"] == "compliant"
    north.measure(reading("cedar", -0.5), reading("elm", 0.4))
    assert {each["source"] for each in north.compliance()["breaches"]} == {"override"}


def test_recent_breaches_raise_an_alert_that_clears(designed, service, clock):
    clock.now = ONE
    designed.measure(reading("ash", 20), reading("ash", 20, (30, 60)), reading("birch", 0))
    judge_readings(service)
    assert designed.alerts()["breaches"].endswith("the limits of ash")
    assert 'leeway_breached_intervals{feeder="lane"} 2' in designed.send("GET", "/metrics").text
    assert len(designed.get(f"{FEEDER}/compliance")["breaches"]) == 2
    clock.now += timedelta(hours=2)
    assert "breaches" not in designed.alerts()


@on_sqlite
def test_too_long_a_report_is_refused(lane, monkeypatch):
    assert "2,016 intervals" in lane.compliance(end=NOON + timedelta(days=43), status=422)["detail"]
    monkeypatch.setattr("app.operations.compliance.reports.MAX_READINGS_JUDGED", 1)
    lane.measure(reading("ash", 0), reading("elm", 0))
    assert "a shorter time" in lane.compliance(status=422)["detail"]
