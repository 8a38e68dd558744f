"""One `Designer` over many intervals."""

import numpy as np
import pytest

from solver_core import Designer, DesignError, design, design_envelopes
from tests.solver.cases import FLEXIBLE, cohort, limits_kw, make_case
from tests.solver.oracle import Oracle, random_corners

# The replay tolerance that docs/performance.md states.
RANGE_SHARE, LIMIT_SHARE, LIMIT_KW, BOX_KW = 0.02, 0.1, 0.05, 0.3


def test_a_warm_start_keeps_every_interval_secure_and_replayable(street):
    master, network = street
    designer, rng = Designer(network), np.random.default_rng(0)
    for number in range(10):
        each = {name: {"load_kw": rng.uniform(0, 0.3 * number)} for name in network.customer_ids}
        for name in network.customer_ids[2 : 5 + number // 4]:
            each[name] |= {"cohort": "a"}
        case = make_case(network, each=each, settings={"source_pu": 1 + 0.003 * number})
        carried, cold = designer.design(case), design_envelopes(network, case)
        assert Oracle(master, case).worst_excess(random_corners(carried, 30, number)) <= 0
        assert carried.status == cold.status
        assert carried.summary.range_kw == pytest.approx(cold.summary.range_kw, rel=RANGE_SHARE)
        beyond_kw = np.abs(limits_kw(carried) - limits_kw(cold)) - LIMIT_SHARE * limits_kw(cold)
        assert ([BOX_KW if c.cohort else LIMIT_KW for c in cold.customers] >= beyond_kw.T).all()


def test_a_cold_design_repeats_exactly(street):
    _, network = street
    case = make_case(network, each=cohort("a", "h3", "h8", "h12"))
    first, second = (design_envelopes(network, case) for _ in range(2))
    assert (first.customers, first.cohorts) == (second.customers, second.cohorts)


def test_work_is_redone_only_for_what_changed(street, monkeypatch):
    _, network = street
    calls = []
    for name in ("factorise_islands", "design_island"):
        step = getattr(design, name)
        monkeypatch.setattr(design, name, lambda *a, n=name, s=step: (calls.append(n), s(*a))[1])
    designer = Designer(network)
    first = designer.design(make_case(network))
    assert designer.design(make_case(network)).customers == first.customers
    designer.design(make_case(network, settings={"source_pu": 1.01}))
    assert calls == ["factorise_islands", "design_island", "design_island"]
    rated = designer.design(make_case(network, settings={"line_ratings_a": {"main": 20}}))
    assert calls[3:] == ["factorise_islands", "design_island"]
    assert rated.summary.range_kw < first.summary.range_kw


def test_a_case_that_is_edited_in_place_is_designed_again(street):
    _, network = street
    designer, case = Designer(network), make_case(network, settings={"line_ratings_a": {}})
    ranges_kw = [designer.design(case).summary.range_kw]
    case.customers[:] = make_case(network, {**FLEXIBLE, "max_export_kw": 1}).customers
    ranges_kw.append(designer.design(case).summary.range_kw)
    case.network.line_ratings_a["main"] = 10
    ranges_kw.append(designer.design(case).summary.range_kw)
    assert ranges_kw[0] > ranges_kw[1] > ranges_kw[2]


def test_a_failed_interval_leaves_the_designer_usable(street):
    _, network = street
    designer, case = Designer(network), make_case(network)
    before = designer.design(case)
    with pytest.raises(DesignError):
        designer.design(make_case(network, {**FLEXIBLE, "load_kw": 500}))
    assert designer.design(case).customers == before.customers
