import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from app.operations.envelopes.caps import Cap, capped_design, capped_halfspaces
from app.schemas.envelopes import CustomerRow
from solver_core.formats.result import Halfspaces
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON


@pytest.fixture
def designed(lane, work, clock):
    """Two designed intervals, ten minutes into the first."""
    lane.run(intervals=2)
    work()
    clock.now = NOON + timedelta(minutes=10)
    return lane


def lift(operator, override, status=204):
    operator.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", status)


def test_an_override_caps_a_final_envelope_at_once_and_frees_no_room(designed, clock):
    before = {home: designed.envelope(home) for home in HOMES}
    override = designed.override(clock.now, customers=["ASH"], export_kw=0.25)
    ash = designed.envelope()
    assert (ash["source"], ash["provisional"], ash["export_kw"]) == ("override", False, 0.25)
    assert ash["site_export_kw"] == 0.25 - 0.5
    assert ash["export_limited_by"] == {"kind": "override", "element": None}
    assert max(p for p, _ in ash["polygon"]) == 0.25
    for field in ("import_kw", "site_import_kw", "import_limited_by", "run_id"):
        assert ash[field] == before["ash"][field]
    assert designed.envelope("birch") == before["birch"]
    assert designed.envelope(at=NOON + HALF_HOUR)["source"] == "design"
    assert designed.get(f"{FEEDER}/customers/ash/envelopes")["items"][0] == ash
    assert designed.get(f"{FEEDER}/overrides")["items"] == [override]
    lift(designed, override)
    assert designed.envelope() == before["ash"]
    assert designed.get(f"{FEEDER}/overrides")["items"] == []
    lift(designed, override, 404)


def test_the_tightest_override_holds_and_none_enlarges(designed):
    before = designed.envelope()
    designed.override(export_kw=500, import_kw=500)
    assert designed.envelope() == before | {"source": "override"}
    designed.override(export_kw=0.2, import_kw=0)
    designed.override(export_kw=0, import_kw=0.2)
    ash = designed.envelope()
    assert (ash["export_kw"], ash["import_kw"]) == (0, 0)
    assert {p for p, _ in ash["polygon"]} == {0}
    assert len(designed.all_pages(f"{FEEDER}/overrides", limit=1)) == 3


def test_a_lifted_override_stays_in_the_intervals_that_ended_under_it(designed, clock):
    override = designed.override(end=NOON + 2 * HALF_HOUR, export_kw=0)
    clock.now += HALF_HOUR
    lift(designed, override)
    assert [designed.envelope(at=at)["source"] for at in (NOON, clock.now)] == [
        "override",
        "design",
    ]
    (kept,) = designed.get(f"{FEEDER}/overrides", include_lifted=True)["items"]
    assert kept["lifted_at"] == "2131-03-04T12:40:00Z"


def test_a_fallback_is_capped_at_the_meter(lane):
    lane.register({"id": "ash", "fallback_export_kw": 1.5, "fallback_import_kw": 4})
    lane.override(export_kw=1, import_kw=9)
    ash = lane.envelope()
    assert (ash["site_export_kw"], ash["site_import_kw"], ash["export_kw"]) == (1, 4, 0)
    assert (ash["source"], ash["run_id"]) == ("override", None)
    assert lane.cohort()["source"] == "override"


def test_a_capped_member_cuts_the_polytope_its_totals_and_its_box(designed):
    before = designed.cohort()
    designed.override(customers=["cedar"], export_kw=0.1)
    cohort = designed.cohort()
    assert (cohort["source"], designed.envelope("cedar")["export_kw"]) == ("override", 0.1)
    spaces = cohort["halfspaces"]
    normals = np.hstack([spaces["a_p"], spaces["a_q"]])

    def most(*direction):
        return -linprog(-np.array(direction), normals, spaces["b"], bounds=(None, None)).fun

    assert most(1, 0, 0, 0) == pytest.approx(0.1)
    assert 0 <= most(1, 1, 0, 0) - cohort["export_kw"] + 1e-9 < 1.001e-3
    assert 0 <= most(-1, -1, 0, 0) - cohort["import_kw"] + 1e-9 < 1.001e-3
    assert cohort["export_kw"] < before["export_kw"]
    assert all(
        0 <= new <= old for new, old in zip(spaces["b"], before["halfspaces"]["b"], strict=False)
    )


def test_a_polytope_with_no_row_for_the_member_alone_gains_one():
    spaces = Halfspaces(a_p=[[0.6, 0.8]], a_q=[[0.0, 0.0]], b=[4.0])
    assert capped_halfspaces(spaces, [None, Cap(math.inf, 2.0)]).model_dump() == {
        "a_p": [[0.6, 0.8], [0, -1]],
        "a_q": [[0, 0], [0, 0]],
        "b": [4, 2],
    }


def test_status_shows_the_override_and_the_offer_under_it(designed):
    designed.override(customers=["ash", "elm"], export_kw=0.1)
    (feeder,) = designed.get("/v1/status")["feeders"]
    assert "works" in designed.alerts()["overridden"]
    for side in ("export_kw", "import_kw"):
        assert feeder[side] == pytest.approx(sum(designed.envelope(h)[side] for h in HOMES))


@pytest.mark.parametrize(
    ("fields", "where"),
    [
        ({}, "export_kw"),
        ({"export_kw": -1}, "export_kw"),
        ({"export_kw": 1, "end": NOON}, "end"),
        ({"export_kw": 1, "customers": ["ash", "oak"]}, "customers[1]"),
        ({"export_kw": 1, "customers": []}, "customers"),
        ({"export_kw": 1, "reason": ""}, "reason"),
    ],
)
def test_a_bad_override_is_refused_whole(imported, fields, where):
    assert imported.override(status=422, **fields)["errors"][0]["where"] == where
    assert imported.get(f"{FEEDER}/overrides")["items"] == []


def inside(polygon, point, slack):
    edges = zip(polygon, polygon[1:] + polygon[:1], strict=True)
    return all(
        (b[0] - a[0]) * (point[1] - a[1]) - (b[1] - a[1]) * (point[0] - a[0]) >= -slack
        for a, b in edges
    )


caps_kw = st.sampled_from([0.0, math.inf]) | st.integers(1, 6000).map(lambda watts: watts / 1000)


@settings(derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 35), max_size=8), caps_kw, caps_kw)
def test_a_capped_polygon_is_the_part_of_the_polygon_within_the_caps(steps, export_kw, import_kw):
    angles = np.radians(10.0 * np.array(sorted(steps | {0, 18})))
    polygon = [(round(5 * math.cos(a), 3), round(3 * math.sin(a), 3) + 0.0) for a in angles]
    limits = dict.fromkeys(("export_kw", "import_kw", "site_export_kw", "site_import_kw"), 5)
    rest = dict.fromkeys(("cohort", "export_limited_by", "import_limited_by"))
    whole = CustomerRow(id="ash", q_setpoint_kvar=0, polygon=polygon, **limits, **rest)
    row = capped_design(whole, Cap(export_kw, import_kw)).model_dump()
    capped, powers = row["polygon"], [p for p, _ in row["polygon"]]
    assert (max(powers), -min(powers)) == (row["export_kw"], row["import_kw"])
    assert (row["export_kw"], row["import_kw"]) == (min(5, export_kw), min(5, import_kw))
    assert len(set(capped)) == len(capped)
    assert all(inside(polygon, corner, 1e-12) for corner in capped)
    kept = [corner for corner in polygon if -import_kw <= corner[0] <= export_kw]
    assert all(inside(capped, point, 1e-12) for point in [(0, 0), *kept, *capped])
