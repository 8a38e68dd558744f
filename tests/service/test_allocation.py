import csv
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from app.intervals import rfc3339
from app.operations.cohorts import allocations
from app.operations.publications import GATE_MARGIN
from tests.service.driver import FEEDER, HALF_HOUR, HOMES, NOON, battery, interval, model, on_sqlite
from tests.service.judge import Grid, served
from tests.service.test_bad_input import everything

CLOSES_AT = NOON - timedelta(minutes=5) - GATE_MARGIN
SLOT = {"from_": NOON, "to": NOON + HALF_HOUR}


@pytest.fixture
def elm_kw(designed, north):
    """More than elm's box, which it can have if cedar gives up all but its fallback."""
    rows = north.cohort()["halfspaces"]
    most_kw = min(
        (bound - max(0.5 * cedar, 0)) / elm
        for (cedar, elm), bound in zip(rows["a_p"], rows["b"], strict=True)
        if elm > 0
    )
    assert most_kw > north.envelope("elm")["export_kw"] + 0.01
    return round(most_kw - 0.001, 3)


def alone(customer):
    return battery(customer, coordinated=False)


def boxes(caller):
    rows = caller.get(f"{FEEDER}/envelopes", **SLOT)["items"]
    return {e["id"]: (e["export_kw"], e["import_kw"]) for e in rows if e["cohort"] == "north"}


def test_every_way_of_reading_follows(designed, north, elm_kw):
    others, cohort = [designed.envelope(home) for home in ("ash", "birch")], north.cohort()
    answer = north.allocate(cedar=(0.5, 0), ELM=(elm_kw, 0.1))
    assert answer == north.allocation() == designed.allocation()
    assert (answer["state"], answer["closes_at"]) == ("in_force", rfc3339(CLOSES_AT))
    elm = designed.envelope("elm")
    assert (elm["export_kw"], elm["import_kw"], elm["source"]) == (elm_kw, 0.1, "design")
    assert (elm["site_export_kw"], elm["site_import_kw"]) == (round(elm_kw - 0.5, 3), 0.6)
    assert elm["export_limited_by"] == {"kind": "allocation", "element": None}
    assert designed.get(f"{FEEDER}/customers/elm/envelopes", **SLOT)["items"] == [elm]
    assert boxes(north) == {"cedar": (0.5, 0), "elm": (elm_kw, 0.1)}
    query = {"from": rfc3339(NOON), "to": rfc3339(NOON + HALF_HOUR), "format": "csv"}
    table = csv.DictReader(north.send("GET", f"{FEEDER}/envelopes", params=query).text.splitlines())
    assert [float(row["export_kw"]) for row in table] == [0.5, elm_kw]
    (offer,) = designed.get(f"{FEEDER}/offers", **SLOT)["items"]
    assert offer["export_kw"] == pytest.approx(sum(e["export_kw"] for e in others) + 0.5 + elm_kw)
    assert [designed.envelope(home) for home in ("ash", "birch")] == others
    assert north.cohort() == cohort
    (entry,) = designed.get("/v1/audit", action="set_allocation")["items"]
    assert "2131-03-04T12" in entry["request"]["query"]

    designed.register({"id": "cedar", "aggregator": "south"})
    assert (north.cohort()["members"], north.cohort()["export_kw"]) == (["elm"], elm_kw)
    assert "has lost cedar" in north.allocate(409, elm=(0.5, 0))["detail"]
    assert [each["id"] for each in north.allocation()["customers"]] == ["elm"]


@on_sqlite
def test_members_left_out_and_a_withdrawal_get_the_designs_boxes(designed, north):
    before = {home: north.envelope(home) for home in ("cedar", "elm")}
    assert north.allocation()["state"] == "none"
    north.allocate(cedar=(0.5, 0))
    north.allocate(elm=(0.5, 0))
    assert north.envelope("cedar") == before["cedar"]
    north.allocation("DELETE", 204)
    assert {home: north.envelope(home) for home in before} == before
    north.allocation("DELETE", 404)


@on_sqlite
def test_what_does_not_fit_changes_nothing(designed, north):
    before = boxes(north)
    assert "export_kw of elm" in north.allocate(422, cedar=(0.5, 0), elm=(9, 0))["detail"]
    # A fallback of 0 at the meter lets a device offset its own load of 0.5 kW.
    (fault,) = north.allocate(422, cedar=(0.499, 0))["errors"]
    assert (fault["where"], fault["message"][:20]) == (
        "customers[0].export_kw",
        "must be at least 0.5",
    )
    designed.register({"id": "cedar", "fallback_export_kw": 0.1})
    assert north.allocation()["customers"][0]["least_export_kw"] == 0.6
    north.allocate(422, cedar=(0.55, 0))
    north.allocate(422, cedar=(-1, 0))
    north.allocate(404, ash=(1, 1))
    assert "no design" in north.allocate(409, at=NOON + HALF_HOUR, elm=(1, 0))["detail"]
    assert boxes(north) == before


@on_sqlite
def test_overrides_come_last(designed, north, elm_kw):
    override = designed.override(customers=["elm"], export_kw=0.2)
    north.allocate(cedar=(0.5, 0), elm=(elm_kw, 0))
    assert boxes(north)["elm"] == (0.2, 0)
    designed.ask("DELETE", f"{FEEDER}/overrides/{override['id']}", 204)
    assert boxes(north)["elm"] == (elm_kw, 0)


def test_it_is_accepted_only_until_the_gate(designed, north, clock, monkeypatch):
    clock.now = CLOSES_AT - timedelta(seconds=1)
    north.allocate(cedar=(0.5, 0), elm=(0.5, 0))

    def serve_slowly(*arguments, serve=allocations.serve_boxes):
        serve(*arguments)
        clock.now = CLOSES_AT

    monkeypatch.setattr(allocations, "serve_boxes", serve_slowly)
    for _ in ("while it is written", "before it is"):
        assert "closed at 2131-03-04T11:54:57Z" in north.allocate(409, elm=(0.6, 0))["detail"]
    north.allocation("DELETE", 409)
    assert boxes(north) == {"cedar": (0.5, 0), "elm": (0.5, 0)}


def test_it_carries_over_to_a_design_that_holds_it(designed, north, work):
    first = north.allocate(cedar=(0.8, 0.1), elm=(0.7, 0))
    designed.forecast(interval(NOON, 0.6))
    designed.run()
    work()
    elm = north.envelope("elm")
    assert elm["run_id"] == north.allocation()["run_id"] != first["run_id"]
    assert (elm["export_kw"], elm["site_export_kw"]) == (0.7, 0.1)
    (offer,) = designed.get(f"{FEEDER}/offers", **SLOT)["items"]
    assert offer["export_kw"] == pytest.approx(
        sum(designed.envelope(h)["export_kw"] for h in HOMES)
    )


@on_sqlite
@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda dso: dso.declare(battery("elm", coordinated=True, max_export_kw=0.6)), "outside"),
        (lambda dso: dso.forecast(interval(NOON, 0.75)), "hold the fallback of 'elm'"),
        (lambda dso: dso.declare(alone("elm")), "no member 'elm'"),
        (lambda dso: dso.declare(alone("elm"), alone("cedar")), "no cohort"),
    ],
)
def test_it_lapses_for_good_with_a_design_that_does_not(designed, north, work, change, why):
    north.allocate(cedar=(0.8, 0.1), elm=(0.7, 0))
    change(designed)
    run = designed.run()
    work()
    for row in designed.get(f"/v1/runs/{run['id']}/result", at=NOON)["customers"]:
        assert row.items() <= designed.envelope(row["id"]).items()
    designed.declare(battery("elm", coordinated=True), battery("cedar", coordinated=True))
    designed.forecast(interval(NOON))
    designed.run()
    work()
    assert north.allocation()["state"] == "lapsed"
    assert why in north.allocation()["lapsed_because"]
    assert boxes(north)["elm"] != (0.7, 0)
    assert north.allocate(cedar=(0.8, 0.1), elm=(0.7, 0))["state"] == "in_force"


def test_members_switch_together_while_designs_are_replaced(designed, north, work):
    shapes = [{"cedar": (0.7, 0), "elm": (0.8, 0)}, {"cedar": (0.8, 0), "elm": (0.7, 0)}]
    north.allocate(**shapes[0])

    def redesign_thrice():
        for load_kw in (0.51, 0.52, 0.53):
            redesign(designed, work, load_kw)

    def reallocate():
        while not designing.done():
            for shape in shapes:
                north.allocate(**shape)

    with ThreadPoolExecutor(2) as pool:
        designing = pool.submit(redesign_thrice)
        allocating = pool.submit(reallocate)
        while not allocating.done():
            assert boxes(north) in shapes
        designing.result()
        allocating.result()
    assert boxes(north) == shapes[-1]


def redesign(dso, work, load_kw):
    dso.forecast(interval(NOON, load_kw))
    dso.run()
    work()


def test_one_that_may_shrink_outlasts_a_small_change_and_grows_back(designed, north, work, elm_kw):
    asked = {"cedar": (0.5, 0), "elm": (elm_kw, 0)}
    state = north.allocate(shrink=True, **asked)
    assert (state["shrink_to_fit"], state["shrunk"], boxes(north)) == (True, False, asked)
    for load_kw in (0.51, 0.49):  # cedar's fallback needs more, and then the set is smaller
        redesign(designed, work, load_kw)
        state, (cedar, elm) = north.allocation(), boxes(north).values()
        assert (state["state"], cedar) == ("in_force", (max(load_kw, 0.5), 0))
        assert elm_kw - 0.05 < elm[0] <= elm_kw
        assert state["shrunk"] == (elm[0] < elm_kw)
        assert [(e["export_kw"], e["wanted_export_kw"]) for e in state["customers"]] == [
            (cedar[0], 0.5),
            (elm[0], elm_kw),
        ]
        worst, _ = Grid(model()).worst(served(designed))
        assert not worst.breaks()
    assert state["shrunk"]
    for leaving in (["elm"], ["elm", "cedar"]):
        designed.declare(*map(alone, leaving))
        redesign(designed, work, 0.5)
        assert north.envelope("elm")["export_limited_by"]["kind"] != "allocation"
    designed.declare(battery("elm", coordinated=True), battery("cedar", coordinated=True))
    redesign(designed, work, 0.5)
    assert (north.allocation()["shrunk"], boxes(north)) == (False, asked)


def periods(*boxes_by_half_hour):
    return {
        "periods": [
            {
                "at": rfc3339(NOON + n * HALF_HOUR),
                "customers": [{"id": c, "export_kw": kw, "import_kw": 0} for c, kw in kws.items()],
            }
            for n, kws in boxes_by_half_hour
        ]
    }


def test_many_periods_are_allocated_all_or_none(lane, north, work, service, clock, monkeypatch):
    lane.run(intervals=2)
    work()
    path, before = f"{FEEDER}/cohorts/north/allocations", everything(service)
    good = (0, {"elm": 0.6})
    for bad, status, where, words in (
        ((1, {"elm": 9}), 422, "customers", "outside the cohort's set"),
        ((1, {"ash": 1}), 404, "customers[0].id", "(the period at 2131-03-04T12:30:00Z)"),
        ((2, {"elm": 1}), 409, "at", "has no design"),
        ((0.5, {"elm": 1}), 422, "at", "is in the interval of periods[0]"),
    ):
        (fault,) = north.post(path, periods(good, bad), status)["errors"]
        assert (fault["where"], words in fault["message"]) == (f"periods[1].{where}", True)
    faults = north.post(path, periods((0, {"elm": 9}), (1, {"elm": 9})), 422)["errors"]
    assert [each["where"] for each in faults] == ["periods[0].customers", "periods[1].customers"]
    assert everything(service) == before

    made = north.post(path, periods(good, (1, {"elm": 9})) | {"shrink_to_fit": True}, 200)["items"]
    assert [each["shrunk"] for each in made] == [False, True]
    assert made == north.all_pages(path, limit=2) == lane.all_pages(path)
    assert made[1] == north.allocation(at=NOON + HALF_HOUR)
    assert boxes(north)["elm"] == (0.6, 0)
    assert north.post(path, periods((1, {})), 200)["items"][0]["state"] == "none"

    def serve_slowly(*arguments, serve=allocations.serve_boxes):
        serve(*arguments)
        clock.now += timedelta(seconds=1)

    # The first gate closes while the second period is written.
    monkeypatch.setattr(allocations, "serve_boxes", serve_slowly)
    clock.now, before = CLOSES_AT - timedelta(seconds=2), everything(service)
    late = north.post(path, periods((0, {"elm": 0.7}), (1, {"elm": 0.7})), 409)
    assert "closed at 2131-03-04T11:54:57Z" in late["detail"]
    assert everything(service) == before
