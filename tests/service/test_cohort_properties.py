"""On seeded streets, every dispatch and every accepted allocation lies in the cohort's set."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from examples.aggregator import fit_boxes
from leeway_client import Allocation, Box, CohortEnvelope
from leeway_client._wire import decode
from tests.service.driver import FEEDER, NOON, battery, on_sqlite
from tests.support.streets import NOMINAL_V, street_script

pytestmark = [on_sqlite, pytest.mark.parametrize("seed", range(6))]

STREET = [f"h{number}" for number in range(1, 21)]
FLOAT_ERROR = 1e-9


@pytest.fixture
def rng(seed):
    return np.random.default_rng([seed, 1])


@pytest.fixture
def aggregator(operator, work, seed, set_up_once):
    set_up_once(f"street {seed}", lambda: design_street(operator, work, seed))
    return operator.as_role("aggregator", aggregator="north")


def design_street(operator, work, seed):
    """Its cohort has 3 to 8 members. Some sets are stressed, or have an error budget."""
    rng = np.random.default_rng(seed)
    operator.post("/v1/feeders", {"id": "lane", "policy": {"gamma": seed % 3}})
    model = street_script(len(STREET), seed, four_wire=seed % 2, span_m=70)
    operator.upload(model, settings={"nominal_voltage_v": NOMINAL_V})
    work()
    members = list(rng.choice(STREET, 3 + seed, replace=False))
    operator.register(
        *({"id": m, "aggregator": "north", "fallback_export_kw": rng.random() / 4} for m in members)
    )
    sizes = [
        {"max_import_kw": rng.choice([0.0, 7]), "rating_kva": rng.choice([None, 9.0])}
        | ({"max_inject_kvar": 0, "max_absorb_kvar": 0} if rng.random() < 0.3 else {})
        for _ in STREET
    ]
    operator.declare(
        *(battery(h, coordinated=h in members, **s) for h, s in zip(STREET, sizes, strict=True))
    )
    loads = [{"id": h, "load_kw": rng.uniform(-0.5, 1.5), "load_error_kw": 0.2} for h in STREET]
    source_pu = 0.955 if seed == 4 else 1.0
    operator.forecast({"start": NOON.isoformat(), "source_pu": source_pu, "customers": loads})
    operator.run()
    work()
    assert operator.cohort()["status"] == ("stressed" if seed == 4 else "secure")


def served(aggregator):
    cohort = aggregator.cohort()
    rows = cohort["halfspaces"]
    return cohort["members"], np.hstack([rows["a_p"], rows["a_q"]]), np.array(rows["b"])


def point_of(answer, members):
    given = {each["id"]: each for each in answer["customers"]}
    return np.array([given[m][n] if m in given else 0 for n in ("p_kw", "q_kvar") for m in members])


def test_a_point_is_admitted_or_projected(aggregator, operator, rng):
    verdicts = set()
    for draw in range(40):
        if draw % 20 == 0:
            members, normals, bounds = served(aggregator)
            if draw:
                operator.override(customers=members[::2], export_kw=0.7, import_kw=0)
                members, normals, bounds = served(aggregator)
        count, is_named = len(members), rng.random(len(members)) < 0.8
        is_named[0] = True
        is_free = np.r_[is_named, is_named & (rng.random(count) < 0.6)]
        target = is_free * rng.normal(size=2 * count) * rng.choice([0, 0.1, 3, 20, 1e4])
        answer = aggregator.dispatch(
            customers=[
                {"id": members[at], "p_kw": target[at]}
                | ({"q_kvar": target[count + at]} if is_free[count + at] else {})
                for at in np.flatnonzero(is_named)
            ]
        )
        point = point_of(answer, members)
        slack = bounds - normals @ point
        assert slack.min() >= -FLOAT_ERROR
        assert not point[~is_free].any()
        assert answer["admissible"] == (normals @ target <= bounds).all() == (point == target).all()
        verdicts.add(answer["admissible"])
        if not answer["admissible"]:
            # It is the nearest if the way to the target is a sum of the touching rows' normals.
            back = (target - point)[is_free]
            residual = nnls(normals[slack < 2e-5][:, is_free].T, back)[1]
            assert residual < 1e-5 * (1 + np.linalg.norm(back))
    assert verdicts == {True, False}


def test_a_total_is_split_safely_wherever_lost_members_are(aggregator, rng):
    members, normals, bounds = served(aggregator)
    boxes = [aggregator.envelope(member) for member in members]
    verdicts = set()
    for _ in range(25):
        lost = rng.choice(len(members), rng.integers(3), replace=False)
        corners = np.zeros((2 ** len(lost), 2 * len(members)))
        corners[:, lost] = list(
            product(*((boxes[m]["export_kw"], -boxes[m]["import_kw"]) for m in lost))
        )
        room = bounds - (normals @ corners.T).max(axis=1)
        way = rng.choice([-1, 1]) * np.repeat([1.0, 0.0], len(members))
        held = [(0, 0) if m in lost else (None, None) for m in range(len(members))] * 2
        most_kw = -linprog(-way, normals, np.maximum(room, 0), bounds=held).fun
        size_kw = rng.uniform(0, 1.3) * most_kw + 1e-3
        answer = aggregator.dispatch(total_kw=way[0] * size_kw, lost=[members[m] for m in lost])
        point = point_of(answer, members)
        assert (normals @ point <= room + FLOAT_ERROR).all()
        assert answer["admissible"] == (size_kw <= most_kw)
        assert way @ point == pytest.approx(min(size_kw, most_kw), abs=1e-3)
        verdicts.add(answer["admissible"])
    assert verdicts == {True, False}


def test_bounds_are_kept_and_the_answer_is_true(aggregator, rng):
    """Against scipy's linear programmes, with bounds that often leave out idle."""
    members, normals, bounds = served(aggregator)
    count, boxes = len(members), [aggregator.envelope(member) for member in members]
    every_p, outcomes = np.repeat([1.0, 0.0], count), set()
    for draw in range(24):
        lost = rng.choice(count, rng.integers(2), replace=False)
        room = bounds - sum(
            np.maximum(
                normals[:, m] * boxes[m]["export_kw"], -normals[:, m] * boxes[m]["import_kw"]
            )
            for m in lost
        )
        low, high = -rng.uniform(0, 8, count), rng.uniform(0, 8, count) * (rng.random(count) < 0.8)
        for m in rng.choice(count, draw % 3, replace=False):
            low[m], high[m] = np.sort(rng.choice([-1, 1]) * rng.uniform(0, rng.choice([1, 25]), 2))
        given = [{"id": m, "min_kw": low[n], "max_kw": high[n]} for n, m in enumerate(members)]
        low[lost] = high[lost] = 0
        held = [(0, 0) if m in lost else (None, None) for m in range(count)]
        ends = [
            linprog(way, normals, np.maximum(room, 0), bounds=[*zip(low, high, strict=True), *held])
            for way in (every_p, -every_p)
        ]
        total_kw, target = rng.normal() * 10, rng.normal(size=count) * 3
        wanted = [{"id": m, "p_kw": target[n], "q_kvar": 0} for n, m in enumerate(members)]
        question = (
            {"total_kw": total_kw}
            if draw % 2
            else {"customers": [each for n, each in enumerate(wanted) if n not in lost]}
        )
        answer = aggregator.dispatch(bounds=given, lost=[members[m] for m in lost], **question)
        point = point_of(answer, members)
        p_kw, can_be_met = point[:count], ends[0].success
        assert (normals @ point <= room + FLOAT_ERROR).all()
        assert (np.minimum(low, 0) <= p_kw).all()
        assert (p_kw <= np.maximum(high, 0)).all()
        assert answer["within_bounds"] == can_be_met == ((low <= p_kw) & (p_kw <= high)).all()
        if can_be_met and "total_kw" in question:
            reached_kw = np.clip(total_kw, ends[0].fun, -ends[1].fun)
            assert answer["total_kw"] == pytest.approx(reached_kw, abs=1e-3)
            assert answer["admissible"] == (reached_kw == total_kw)
        else:
            target[lost] = 0
            assert answer["admissible"] == (point == np.r_[target, 0 * target]).all()
        outcomes.add(can_be_met)
    assert outcomes == {True, False}


def test_shrunk_boxes_fit_and_none_could_have_more(aggregator, rng):
    members, normals, bounds = served(aggregator)
    listed, a_p = aggregator.allocation()["customers"], normals[:, : len(members)]
    least = np.array([[each["least_export_kw"], each["least_import_kw"]] for each in listed])
    designed = np.array([[each["export_kw"], each["import_kw"]] for each in listed])

    def worst_excess(boxes):
        return (np.array(list(product(*(boxes * [1, -1])))) @ a_p.T - bounds).max()

    for _ in range(4):
        wanted = rng.uniform(0, 12, least.shape) * (rng.random(least.shape) < 0.6)
        state = aggregator.allocate(shrink=True, **dict(zip(members, wanted.tolist(), strict=True)))
        boxes = np.array([[each["export_kw"], each["import_kw"]] for each in state["customers"]])
        assert worst_excess(boxes) <= FLOAT_ERROR
        assert (boxes >= np.maximum(least, np.minimum(wanted, designed))).all()
        assert (boxes <= np.maximum(least, wanted)).all()
        assert state["shrunk"] == (boxes < wanted).any()
        # Each loses up to a watt to rounding, so it is all together that can't have two more.
        short = boxes < wanted
        assert not short.any() or worst_excess(boxes + 0.002 * short) > 0


def test_an_allocation_is_accepted_just_when_every_corner_is_in_the_set(aggregator, rng):
    members, normals, bounds = served(aggregator)
    listed = aggregator.allocation()["customers"]
    least = np.array([[each["least_export_kw"], each["least_import_kw"]] for each in listed])
    designed = np.array([[each["export_kw"], each["import_kw"]] for each in listed])

    def worst_excess(boxes):
        corners = np.array(list(product(*(boxes * [1, -1]))))
        return (corners @ normals[:, : len(members)].T - bounds).max()

    assert worst_excess(designed) <= FLOAT_ERROR
    aggregator.allocate(**dict(zip(members, designed.tolist(), strict=True)))
    verdicts = set()
    for _ in range(8):
        # Grow a random shape until it touches the set, and try a little either side of there.
        shape, low, high = rng.random(least.shape) * (designed > 0), 0.0, 50.0
        for _ in range(30):
            middle = (low + high) / 2
            fits = worst_excess(least + middle * shape) <= FLOAT_ERROR / 10
            low, high = (middle, high) if fits else (low, middle)
        for boxes in (least + low * shape, least + (high + 1e-3) * shape):
            verdicts.add(fits := worst_excess(boxes) <= FLOAT_ERROR)
            aggregator.allocate(
                200 if fits else 422, **dict(zip(members, boxes.tolist(), strict=True))
            )
            rows = aggregator.get(f"{FEEDER}/envelopes", from_=NOON, limit=len(members))["items"]
            by_id = {row["id"]: [row["export_kw"], row["import_kw"]] for row in rows}
            in_force = np.array([by_id[member] for member in members])
            assert (in_force == least + low * shape).all()
            assert worst_excess(in_force) <= FLOAT_ERROR
    assert verdicts == {True, False}


def test_the_served_boxes_stay_in_the_served_set_whatever_happens(
    aggregator, operator, work, clock, rng
):
    """Through allocations at the set's edge, overrides, new designs, and at last the gate."""
    members, overrides = aggregator.cohort()["members"], []

    def boxes():
        rows = aggregator.get(f"{FEEDER}/envelopes", from_=NOON, limit=len(members))["items"]
        by_id = {row["id"]: [row["export_kw"], -row["import_kw"]] for row in rows}
        return np.array([by_id[member] for member in members])

    def allocate():
        cohort = decode(CohortEnvelope, aggregator.cohort())
        wishes = [Box(str(m), *rng.uniform(0, 8, 2)) for m in rng.permutation(members)]
        fitting = fit_boxes(cohort, decode(Allocation, aggregator.allocation()), wishes)
        status = 200 if cohort.provisional else 409
        aggregator.allocate(
            status, **{each.id: (each.export_kw, each.import_kw) for each in fitting}
        )

    def override():
        capped = [str(each) for each in rng.choice(members, 2, replace=False)]
        overrides.append(operator.override(customers=capped, export_kw=rng.uniform(0, 2))["id"])

    def lift():
        while overrides:
            operator.ask("DELETE", f"{FEEDER}/overrides/{overrides.pop()}", 204)

    def redesign():
        loads = [{"id": h, "load_kw": rng.uniform(-0.5, 1.5)} for h in rng.choice(STREET, 1)]
        operator.forecast({"start": NOON.isoformat(), "customers": loads})
        operator.run()
        work()

    def walk(*steps):
        for step in steps:
            step()
            _, normals, bounds = served(aggregator)
            corners = np.array(list(product(*boxes())))
            assert (corners @ normals[:, : len(members)].T <= bounds + FLOAT_ERROR).all(), step

    walk(allocate, redesign, *rng.permutation([allocate, override, override, lift]), allocate, lift)
    clock.now, final = NOON, boxes()
    walk(*rng.permutation([allocate, override, redesign]), lift)
    assert (boxes() == final).all()
