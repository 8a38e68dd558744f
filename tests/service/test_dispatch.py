"""What dispatch means. test_cohort_properties.py checks its geometry on many sets."""

import pytest

from tests.service.driver import FEEDER, HALF_HOUR, NOON, on_sqlite
from tests.service.test_bad_input import everything


def setpoints(answer):
    return {each["id"]: (each["p_kw"], each["q_kvar"]) for each in answer["customers"]}


def test_an_admissible_point_comes_back_whole_and_nothing_is_stored(designed, north, service):
    before, cohort = everything(service), north.cohort()
    answer = north.dispatch(customers=[{"id": "ELM", "p_kw": 0.123456789}])
    assert (answer["admissible"], answer["within_boxes"]) == (True, True)
    assert setpoints(answer) == {"cedar": (0, 0), "elm": (0.123456789, 0)}
    for field in ("start", "end", "run_id", "status", "provisional", "source"):
        assert answer[field] == cohort[field]
    assert designed.dispatch(customers=[{"id": "elm", "p_kw": 0.123456789}]) == answer
    assert everything(service) == before


@on_sqlite
def test_what_is_left_out_stays_at_zero(designed, north):
    alone = north.dispatch(customers=[{"id": "elm", "p_kw": 50}])
    assert not alone["admissible"]
    assert setpoints(alone) == {"cedar": (0, 0), "elm": (alone["total_kw"], 0)}
    absorbing = north.dispatch(customers=[{"id": "elm", "p_kw": 50, "q_kvar": -50}])
    assert setpoints(absorbing)["cedar"] == (0, 0)
    assert setpoints(absorbing)["elm"][1] < 0


@on_sqlite
@pytest.mark.parametrize(("side", "sign"), [("export_kw", 1), ("import_kw", -1)])
def test_a_total_follows_the_boxes_and_then_goes_beyond_them(designed, north, side, sign):
    boxes = {home: north.envelope(home)[side] for home in ("cedar", "elm")}
    half = north.dispatch(total_kw=sign * sum(boxes.values()) / 2)
    assert (half["admissible"], half["within_boxes"]) == (True, True)
    for home, (p_kw, q_kvar) in setpoints(half).items():
        assert (p_kw, q_kvar) == (pytest.approx(sign * boxes[home] / 2, abs=1e-6), 0)
    most_kw = north.cohort()[side]
    edge = north.dispatch(total_kw=sign * most_kw)
    assert (edge["admissible"], edge["within_boxes"]) == (True, False)
    assert edge["total_kw"] == pytest.approx(sign * most_kw, abs=1e-4)
    beyond = north.dispatch(total_kw=sign * (most_kw + 0.002))
    assert not beyond["admissible"]
    assert beyond["total_kw"] == pytest.approx(sign * most_kw, abs=1.1e-3)


@on_sqlite
def test_it_is_the_set_as_served(designed, north):
    designed.override(customers=["elm"], export_kw=0.25)
    capped = north.dispatch(customers=[{"id": "elm", "p_kw": 0.3}])
    assert (capped["source"], setpoints(capped)["elm"]) == ("override", (0.25, 0))
    designed.register({"id": "elm", "aggregator": "south"})
    box_kw = north.envelope("cedar")["export_kw"]
    assert setpoints(north.dispatch(total_kw=50)) == {"cedar": (box_kw, 0)}
    idle = north.dispatch(at=NOON + HALF_HOUR, total_kw=1)
    assert (idle["admissible"], idle["source"]) == (False, "fallback")
    assert setpoints(idle) == {"cedar": (0, 0)}
    assert north.dispatch(at=NOON + HALF_HOUR, total_kw=0)["admissible"]
    assert not north.dispatch(at=NOON + HALF_HOUR, customers=[{"id": "cedar", "p_kw": 1}])[
        "admissible"
    ]


@on_sqlite
def test_refusals(designed, north):
    elm = {"id": "elm", "p_kw": 1}
    for status, body, words in (
        (422, {}, "either customers or total_kw"),
        (422, {"customers": [elm], "total_kw": 1}, "and not both"),
        (422, {"total_kw": "1"}, "total_kw: should be a valid number"),
        (422, {"customers": [elm, elm]}, "customers[1].id: 'elm' is named in customers[0].id"),
        (422, {"customers": [elm], "lost": ["elm"]}, "lost[0]: 'elm' is named in"),
        (422, {"total_kw": 1, "bounds": [{"id": "elm"}] * 2}, "'elm' is named in bounds[0].id"),
        (422, {"total_kw": 1, "bounds": [{"id": "elm", "min_kw": 1, "max_kw": 0}]}, "be above"),
        (404, {"total_kw": 1, "bounds": [{"id": "ash"}]}, "bounds[0].id: the cohort has no"),
        (404, {"customers": [{"id": "ash", "p_kw": 1}]}, "the cohort has no member 'ash'"),
    ):
        assert words in north.dispatch(status=status, **body)["detail"]
    designed.post(f"{FEEDER}/cohorts/south/dispatch", {"total_kw": 1}, 404)
    nobody = north.dispatch(total_kw=1, lost=["elm", "cedar"])
    assert (nobody["admissible"], nobody["customers"]) == (False, [])


@on_sqlite
def test_an_empty_battery_is_given_nothing_to_export(designed, north):
    empty, box_kw = [{"id": "Elm", "max_kw": 0}], north.envelope("cedar")["export_kw"]
    split = north.dispatch(total_kw=box_kw, bounds=empty)
    assert setpoints(split) == {"cedar": (box_kw, 0), "elm": (0, 0)}
    assert [split[name] for name in ("admissible", "within_boxes", "within_bounds")] == [True] * 3
    point = north.dispatch(customers=[{"id": "elm", "p_kw": 0.3}], bounds=empty)
    assert (point["admissible"], setpoints(point)["elm"]) == (False, (0, 0))
    assert north.dispatch(total_kw=-0.2, bounds=empty) == north.dispatch(total_kw=-0.2)


@on_sqlite
def test_bounds_that_leave_out_idle(designed, north):
    charging = [{"id": "elm", "max_kw": -0.1}]
    level = north.dispatch(total_kw=0, bounds=charging)
    assert (level["admissible"], setpoints(level)) == (True, {"cedar": (0.1, 0), "elm": (-0.1, 0)})
    left_out = north.dispatch(customers=[{"id": "cedar", "p_kw": 0.2}], bounds=charging)
    assert (left_out["admissible"], left_out["within_bounds"]) == (False, True)
    assert setpoints(left_out) == {"cedar": (0.2, 0), "elm": (-0.1, 0)}
    assert north.dispatch(total_kw=0, bounds=charging, lost=["elm"])["admissible"]
    idle = north.dispatch(at=NOON + HALF_HOUR, total_kw=0, bounds=charging)
    assert (idle["admissible"], idle["within_bounds"], idle["total_kw"]) == (False, False, 0)
