"""A model with several unconnected networks in it."""

import re

import numpy as np
import pytest

from solver_core import design_envelopes
from tests.solver.cases import by_id, codes, cohort, halfspaces, limits_kw, make_case
from tests.solver.oracle import Oracle, random_corners
from tests.support.streets import street_script

WEST, EAST = street_script(6, seed=1, span_m=200), street_script(5, seed=2, span_m=250)


def renamed(script):
    """The same street with names of its own."""
    return re.sub(r"\b(lv|sourcebus|tx|(?:pole|house|main|service|h)\d+)\b", r"\1east", script)


@pytest.fixture(scope="module")
def both(model):
    """The two streets' lines take turns, so that their customers are mixed in the model."""
    west, east = WEST.splitlines(), renamed(EAST).splitlines()
    source = "new vsource.east bus1=sourcebuseast basekv=11 pu=1 mvasc3=2000 mvasc1=1600"
    lines = [*west[:5], source, east[2], *west[5:12], *east[5:-3], *west[12:]]
    return model("\n".join(lines))


def test_each_island_gets_what_it_would_alone(model, both):
    members = cohort("a", "h2", "h5", "h2east", "h5east")
    together, *alone = (
        design_envelopes(network, make_case(network, each=members))
        for _, network in (both, model(WEST), model(EAST))
    )
    assert [c.id for c in together.customers] == list(both[1].customer_ids)
    for result, suffix in zip(alone, ("", "east"), strict=True):
        own = [by_id(together)[c.id + suffix] for c in result.customers]
        own_kw = np.array([[c.export_kw, c.import_kw] for c in own])
        assert own_kw == pytest.approx(limits_kw(result), abs=0.002)
    for figure in (lambda r: r.cohorts[0].export_kw, lambda r: r.summary.range_kw):
        assert figure(together) == pytest.approx(sum(map(figure, alone)), abs=0.01)
    lowest_pu = min(r.summary.ac.v_min_pu for r in alone)
    assert together.summary.ac.v_min_pu == pytest.approx(lowest_pu, abs=1.5e-6), "its last digit"


def test_a_cohort_that_spans_islands_is_secure(both):
    master, network = both
    each = cohort("a", "h2", "h1east", "h5", "h4east") | cohort("b", "h3east", "h5east")
    case = make_case(network, each=each)
    case = case.model_copy(update={"customers": case.customers[::-1]})
    result = design_envelopes(network, case)
    assert [c.id for c in result.customers] == [c.id for c in case.customers]
    points = np.array(list(random_corners(result, 60, seed=0)))
    oracle = Oracle(master, case)
    assert oracle.worst_excess(points) <= 0 < oracle.worst_excess(1.1 * points)
    for envelope in result.cohorts:
        normals, bounds = halfspaces(envelope)
        boxes_kw = [by_id(result)[member].export_kw for member in envelope.members]
        assert (normals[:, : len(boxes_kw)] @ boxes_kw <= bounds + 1e-9).all()


def test_a_stressed_island_takes_nothing_from_the_others(both):
    _, network = both
    fair = {"sigma_export": 0, "sigma_import": 0}
    heavy = {name: {"load_kw": 7} for name in network.customer_ids if name.endswith("east")}
    calm, stressed = (
        design_envelopes(network, make_case(network, each=each, **fair)) for each in ({}, heavy)
    )
    assert (calm.status, stressed.status) == ("secure", "stressed")
    assert "stressed" in codes(stressed)
    west = [i for i, name in enumerate(network.customer_ids) if name not in heavy]
    assert (limits_kw(stressed)[west] == limits_kw(calm)[west]).all()
