import numpy as np
import pytest
from scipy.optimize import linprog

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval, on_sqlite

FITTING = f"{FEEDER}/fitting-fallbacks"
PROJECTION = f"{FEEDER}/cohorts/north/projection"


def test_a_key_learns_its_own_role(operator):
    viewer = operator.as_role("viewer", name="control room")
    own = viewer.get("/v1/keys/current")
    assert (own["role"], own["name"], "key" in own) == ("viewer", "control room", False)


def test_offers_are_the_sums_of_what_customers_are_served(lane, work):
    lane.declare(battery("ash", max_export_kw=4), valid_from=NOON + HALF_HOUR)
    lane.run(intervals=2)
    work()
    lane.override(export_kw=0.2, customers=["ash"])
    span = {"from_": NOON, "to": NOON + 3 * HALF_HOUR}
    offers = lane.all_pages(f"{FEEDER}/offers", limit=2, **span)
    envelopes = lane.all_pages(f"{FEEDER}/envelopes", **span)
    assert [(o["status"], o["overridden"], o["declared_export_kw"]) for o in offers] == [
        ("secure", True, 40),
        ("secure", False, 34),
        (None, False, 34),
    ]
    for offer in offers:
        served = [each for each in envelopes if each["start"] == offer["start"]]
        assert (offer["run_id"], offer["provisional"]) == (served[0]["run_id"], True)
        for side in ("export_kw", "import_kw"):
            assert offer[side] == pytest.approx(sum(each[side] for each in served))
    result = lane.get(f"/v1/runs/{offers[0]['run_id']}/result", at=NOON)
    assert offers[0]["summary"] == result["summary"]


@pytest.mark.parametrize(
    ("members", "axes"),
    [({}, [[1, 1, 0, 0], [0, 0, 1, 1]]), ({"x": "Elm", "y": "cedar"}, np.eye(4)[[1, 0]])],
)
def test_a_projection_reaches_as_far_as_the_set_in_every_direction(lane, work, members, axes):
    lane.run()
    work()
    rows = lane.cohort()["halfspaces"]
    normals = np.hstack([rows["a_p"], rows["a_q"]])
    polygon = np.array(lane.get(PROJECTION, at=NOON, **members)["polygon"])
    for angle in np.linspace(0, 2 * np.pi, 37):
        way = np.array([np.cos(angle), np.sin(angle)])
        reach = -linprog(-way @ axes, normals, rows["b"], bounds=(None, None)).fun
        assert reach - 0.01 <= (polygon @ way).max() <= reach + 2e-4
    corners = polygon @ [1, 1j]
    assert (np.diff(np.unwrap(np.angle(corners - corners.mean()))) > 0).all()


def test_at_unity_power_factor_a_cohort_reaches_less_and_still_holds_its_boxes(designed):
    cohort = designed.cohort()
    rows = cohort["halfspaces"]
    p_kw, q_kvar = np.array(designed.get(PROJECTION, at=NOON, unity_power_factor=True)["polygon"]).T
    assert not q_kvar.any()
    for side, sign in (("export_kw", 1), ("import_kw", -1)):
        reach_kw = -linprog([-sign] * 2, rows["a_p"], rows["b"], bounds=(None, None)).fun
        boxes_kw = sum(designed.envelope(member)[side] for member in cohort["members"])
        assert (sign * p_kw).max() == pytest.approx(reach_kw, abs=2e-4)
        assert boxes_kw - 2e-4 <= reach_kw < cohort[side] - 0.01


def test_setting_the_fitting_fallbacks_ends_the_alerts(lane, work):
    def design():
        lane.run(intervals=2)
        work()
        return lane.alerts().keys() & {"firm_not_met", "fallback_over_limit"}

    lane.forecast(interval(NOON, 0.3), interval(NOON + HALF_HOUR, 0.1))
    lane.register(*({"id": home, "fallback_export_kw": 5} for home in HOMES))
    lane.register({"id": "birch", "fallback_import_kw": 0.9, "import_limit_kw": 0.2})
    assert design() == {"firm_not_met", "fallback_over_limit"}
    fitting = lane.get(FITTING)
    assert fitting["unresolved"] == []
    fallbacks = {each["id"]: each for each in fitting["customers"]}
    assert {each["fallback_export_kw"] for each in fallbacks.values()} == {fitting["export_kw"]}
    assert fallbacks["birch"]["fallback_import_kw"] == pytest.approx(0.2 + 0.1, abs=0.0011)

    lane.register(*fitting["customers"])
    assert design() == set()
    nothing = {"export_kw": None, "import_kw": None, "customers": [], "unresolved": []}
    assert lane.get(FITTING) == nothing

    # It gives little away: half as much again doesn't fit.
    lane.register(*({"id": h, "fallback_export_kw": 1.5 * fitting["export_kw"]} for h in HOMES))
    assert design() == {"firm_not_met"}


@on_sqlite
def test_no_fallback_is_claimed_to_fit_where_even_zero_does_not(lane, work):
    # First ash's own surplus is over its connection limit, and then the load stresses the network.
    lane.forecast(interval(NOON, -0.3), interval(NOON + HALF_HOUR, 3))
    lane.register({"id": "ash", "import_limit_kw": 0.1})
    lane.run(intervals=2)
    work()
    fitting = lane.get(FITTING)
    assert fitting["customers"] == []
    assert fitting["unresolved"] == [rfc3339(NOON), rfc3339(NOON + HALF_HOUR)]


def test_a_projection_without_a_design_is_idle_and_needs_two_members(lane):
    assert lane.get(PROJECTION, at=NOON)["polygon"] == [[0, 0]]
    assert "two different" in lane.get(PROJECTION, 422, x="elm")["detail"]
    assert "two different" in lane.get(PROJECTION, 422, x="elm", y="elm")["detail"]
    assert "no member 'ash'" in lane.get(PROJECTION, 404, x="elm", y="ash")["detail"]
