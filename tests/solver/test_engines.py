from dataclasses import replace

import numpy as np
import pytest

from solver_core import DesignError, design_envelopes
from solver_core.allocation import conic, engines, newton, structured
from solver_core.allocation.cohort_blocks import TallCohort, WideCohort
from solver_core.allocation.problem import Problem
from solver_core.allocation.programme import _distinct_axes
from solver_core.allocation.rights import grant_rights
from solver_core.allocation.verdict import judge
from solver_core.limits.constraints import linear_constraints
from solver_core.limits.operating_point import operating_point
from solver_core.network.ports import factorise
from tests.solver.cases import codes, cohort, make_case
from tests.support.draws import draw_case
from tests.support.streets import NOMINAL_V, street_script

TWO_COHORTS = cohort("a", "h3", "h8", "h12") | cohort("b", "h5", "h9")


@pytest.fixture
def programme(street):
    """Every constraint at once, with no working set."""
    _, network = street
    case = make_case(network, each=TWO_COHORTS, ac_secure=False)
    point = operating_point(network, factorise(network, case.network), case)
    constraints, customers = linear_constraints(point), point.customers
    rights = grant_rights(customers, case.policy, constraints)
    return Problem(
        customers, case.policy, rights, constraints, np.arange(len(constraints))
    ).programme


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_engines_agree_on_random_problems(model, seed, paper):
    _, network = model(street_script(30, seed=7, three_phase_share=0.1, span_m=45))
    case = draw_case(network.customer_ids, {"path": "x", "nominal_voltage_v": NOMINAL_V}, seed)
    policy = case.policy.model_copy(update={"ac_secure": False})
    case = case.model_copy(update={"policy": policy.in_paper_mode() if paper else policy})
    ours, theirs = (design_envelopes(network, case, e).summary for e in ("structured", "clarabel"))
    assert (ours.engine, theirs.engine) == ("structured", "clarabel")
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-5)


@pytest.mark.parametrize("block", [WideCohort, TallCohort])
def test_the_working_set_and_both_block_forms_reach_one_optimum(
    street, programme, block, monkeypatch
):
    _, network = street
    result = design_envelopes(
        network, make_case(network, each=TWO_COHORTS, ac_secure=False), "clarabel"
    )
    monkeypatch.setattr(newton, "cohort_block", block)
    verdict = judge(programme, structured.solve_structured(programme, engines.EXACT)[0])
    assert verdict.is_optimal
    assert verdict.objective == pytest.approx(result.summary.objective, rel=1e-5)


def test_the_verdict_refuses_answers_that_are_slightly_off(programme):
    good, _ = structured.solve_structured(programme, engines.EXACT)
    assert judge(programme, good).is_optimal
    small, large = (
        replace(good, shapes=[s * shape for shape in good.shapes]) for s in (0.999, 1.001)
    )
    assert judge(programme, small).gap > 1e-4
    assert judge(programme, large).infeasibility > 1e-4
    assert not judge(programme, replace(good, multipliers=1.01 * good.multipliers)).is_optimal
    assert not judge(programme, replace(good, x=good.x * np.nan)).is_optimal
    assert not judge(programme, structured.solve_structured(programme, 1e-2)[0]).is_optimal


def test_clarabel_takes_over_from_an_engine_that_stops_short(street, monkeypatch):
    _, network = street
    case = make_case(network, each=TWO_COHORTS, ac_secure=False)
    expected = design_envelopes(network, case)
    monkeypatch.setattr(structured, "MAX_ITERATIONS", 3)
    result = design_envelopes(network, case)
    assert (result.summary.engine, codes(result) - codes(expected)) == (
        "clarabel",
        {"engine_fallback"},
    )
    assert result.summary.objective == pytest.approx(expected.summary.objective, rel=1e-5)


def test_an_imprecise_solve_is_an_error(street, monkeypatch):
    _, network = street
    solve = conic.solve_conic
    monkeypatch.setattr(
        conic, "solve_conic", lambda programme, _, step: solve(programme, 0.1, step)
    )
    with pytest.raises(DesignError, match="not solved accurately enough"):
        design_envelopes(network, make_case(network, each=TWO_COHORTS), "clarabel")


def test_a_direction_of_no_length_has_an_axis_too():
    directions = np.array([[3.0, 4.0], [0.0, 0.0], [-6.0, -8.0]])
    axes, axis, length = _distinct_axes(directions)
    assert np.linalg.norm(axes, axis=1) == pytest.approx(1)
    assert np.abs(axes[axis] * length[:, None]) == pytest.approx(np.abs(directions))
