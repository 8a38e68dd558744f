"""Declarations for many periods, the cohort's membership, and doubts about units."""

import random

from app.intervals import rfc3339
from tests.service.driver import FEEDER, HALF_HOUR, MORNING, NOON, battery, on_sqlite
from tests.service.test_bad_input import everything

PATH = f"{FEEDER}/capabilities"


def period(first, last, *customers):
    """From and until so many half hours after noon."""
    start, end = (rfc3339(NOON + n * HALF_HOUR) for n in (first, last))
    return {"valid_from": start, "valid_until": end, "customers": customers}


def declared(caller, customer, field, count):
    """In each half hour from noon."""
    rows = [row for row in caller.all_pages(PATH, from_=MORNING) if row["id"] == customer]
    return [
        [r[field] for r in rows if (r["valid_from"] or "0") <= at < (r["valid_until"] or "9")]
        for at in (rfc3339(NOON + n * HALF_HOUR) for n in range(count))
    ]


def test_periods_replace_what_they_overlap_and_keep_membership_unless_told(lane, north):
    """Against a table with a cell for each half hour."""
    rng, cells = random.Random(3), {name: [(10, True)] * 12 for name in ("cedar", "elm")}
    for size_kw in range(1, 16):
        edges, periods = sorted(rng.sample(range(13), 4)), []
        for first, last in rng.sample([edges[:2], edges[1:3], edges[2:]], 2):
            said = {name: rng.choice([None, None, True, False]) for name in cells}
            flags = {n: {} if flag is None else {"coordinated": flag} for n, flag in said.items()}
            entries = (battery(n, max_export_kw=size_kw, **flag) for n, flag in flags.items())
            periods.append(period(first, last, *entries))
            for name, flag in said.items():
                before = cells[name][first:last]
                cells[name][first:last] = [
                    (size_kw, c if flag is None else flag) for _, c in before
                ]
        assert north.post(PATH, {"periods": periods})["warnings"] == []
        for name, expected in cells.items():
            for at, field in enumerate(("max_export_kw", "coordinated")):
                assert declared(north, name, field, 12) == [[cell[at]] for cell in expected]


def test_an_update_without_coordinated_leaves_the_member_in_its_cohort(lane, north, work):
    (entry,) = north.declare(battery("elm", max_export_kw=4))["customers"]
    table = {"content": "customer,max_export_kw,max_import_kw\ncedar,3,3\n"}
    north.ask("POST", PATH, 201, headers={"Content-Type": "text/csv"}, **table)
    lane.run()
    work()
    assert (entry["coordinated"], north.cohort()["members"]) == (True, ["cedar", "elm"])
    north.declare(battery("elm", coordinated=False), valid_from=NOON + HALF_HOUR)
    assert north.cohort(at=NOON + HALF_HOUR)["members"] == ["cedar"]


def test_leaving_it_out_where_a_membership_ends_is_questioned(imported):
    imported.register({"id": "elm", "aggregator": "north"})
    assert not imported.post(PATH, period(1, 2, battery("elm", coordinated=True)))["warnings"]
    assert not imported.post(PATH, period(0, 2, battery("elm")))["warnings"]
    for later in (period(4, 5, battery("elm")), period(1, 3, battery("elm"))):
        (doubt,) = imported.post(PATH, later)["warnings"]
        assert (doubt["code"], doubt["message"][:20]) == ("leaves_cohort", "the cohort loses elm")
    assert declared(imported, "elm", "coordinated", 5) == [[False], [True], [False], [], [False]]


@on_sqlite
def test_watts_are_questioned_and_stored(north):
    (doubt,) = north.declare(battery("elm", max_export_kw=5000), battery("cedar"))["warnings"]
    assert doubt == {
        "code": "looks_like_watts",
        "message": "max_export_kw is so large that it looks like watts for elm",
    }
    assert declared(north, "elm", "max_export_kw", 1) == [[5000]]
    periods = [period(0, 1, battery("elm")), period(1, 2, battery("cedar", rating_kva=5000))]
    (doubt,) = north.post(PATH, {"periods": periods})["warnings"]
    assert doubt["message"] == "rating_kva is so large that it looks like watts for cedar"


@on_sqlite
def test_a_fault_names_its_period_and_nothing_is_stored(north, service):
    before, good = everything(service), period(0, 2, battery("elm", max_export_kw=1))
    curve = battery("elm", volt_var="as4777_australia_a")
    for bad, status, where, words in (
        (period(2, 3, battery("ash")), 404, "customers[0].id", "period at 2131-03-04T13:00:00Z"),
        (period(3, 2, battery("elm")), 422, "valid_until", "must be after valid_from"),
        (period(1, 3, battery("elm")), 422, "customers[0].id", "in periods[0] for the same time"),
        (period(2, 3, battery("elm", rating_kva="1")), 422, "customers[0].rating_kva", "'elm'"),
        (period(2, 3, curve), 422, "customers[0].volt_var", "rating_kva"),
    ):
        (fault,) = north.post(PATH, {"periods": [good, bad]}, status)["errors"]
        assert fault["where"] == f"periods[1].{where}"
        assert words in fault["message"]
    mixed = {"periods": [good], "customers": good["customers"]}
    assert north.post(PATH, mixed, 422)["detail"] == "customers: is not a known field"
    assert everything(service) == before
