"""Room goes to those who are expected to use it, within the fair shares."""

import numpy as np
import pytest
from scipy.optimize import linprog

from solver_core import design_envelopes
from solver_core.limits.constraints import linear_constraints
from tests.solver.cases import codes, cohort, design_in_steps, limits_kw, make_case
from tests.solver.oracle import Oracle, random_corners
from tests.support.streets import street_script

SIDES = {"export": 0, "import": 1}


@pytest.fixture(scope="module")
def lane(model):
    return model(street_script(15, seed=5, span_m=200))


def wanting(network, side, **policy):
    """With no fixed load, so that amounts at the meter are flexible power too."""
    rng = np.random.default_rng(0)
    amounts_kw = rng.uniform(0, 1, (15, 5)) * rng.choice([2, 6, 12], (15, 1))
    each = {
        name: {f"expected_{side}_kw": own.tolist()}
        for name, own in zip(network.customer_ids, amounts_kw, strict=True)
    }
    everyone = {"load_kw": 0, "load_kvar": 0, f"max_{side}_kw": 12}
    return make_case(network, everyone, each, **{"sharing": "by_use", **policy}), amounts_kw


def used_kw(result, side, amounts_kw):
    return np.minimum(limits_kw(result)[:, SIDES[side], None], amounts_kw).mean(axis=1)


@pytest.mark.parametrize("side", SIDES)
def test_with_no_fairness_it_lets_through_nearly_the_most_that_any_limits_can(lane, side):
    _, network = lane
    case, amounts_kw = wanting(network, side, ac_secure=False, sigma_export=1, sigma_import=1)
    constraints = linear_constraints(design_in_steps(network, case).point)
    # The limits, and then what each amount gets of its limit.
    under_limit = np.c_[-np.repeat(np.eye(15), 5, axis=0), np.eye(75)]
    on_network = np.c_[constraints.per_limit_kw[:, SIDES[side]], np.zeros((len(constraints), 75))]
    most_kw = -linprog(
        np.r_[np.zeros(15), np.full(75, -1 / 5)],
        np.r_[under_limit, on_network],
        np.r_[np.zeros(75), constraints.usable_headroom],
        bounds=[(0, kw) for kw in [12] * 15 + amounts_kw.ravel().tolist()],
    ).fun
    by_use = used_kw(design_envelopes(network, case), side, amounts_kw).sum()
    rights = wanting(network, side, ac_secure=False, sharing="by_rights", sigma_export=1)[0]
    assert 0.985 * most_kw < by_use <= most_kw + 1e-3
    assert used_kw(design_envelopes(network, rights), side, amounts_kw).sum() < 0.95 * by_use


def test_expected_use_changes_nothing_unless_the_policy_shares_by_it(lane):
    _, network = lane
    case = wanting(network, "export", sharing="by_rights")[0]
    without = make_case(network, {"load_kw": 0, "load_kvar": 0, "max_export_kw": 12})
    assert design_envelopes(network, case).customers == design_envelopes(network, without).customers


@pytest.mark.parametrize("sigma", [0, 0.35])
def test_everyone_keeps_its_part_of_the_equal_limit(lane, sigma):
    _, network = lane
    everyone = {"load_kw": 0, "load_kvar": 0, "max_export_kw": 12, "export_weight": 1}
    strict = make_case(network, everyone, ac_secure=False, sigma_export=0)
    equal_kw = limits_kw(design_envelopes(network, strict))[:, 0].min()
    hungry = everyone | {"expected_export_kw": [12]}
    case = make_case(network, hungry, ac_secure=False, sharing="by_use", sigma_export=sigma)
    least_kw = limits_kw(design_envelopes(network, case))[:, 0].min()
    assert least_kw == pytest.approx((1 - sigma) * equal_kw, abs=0.01)


def test_a_curtailed_home_gains_no_more_than_the_policy_allows(lane):
    _, network = lane
    everyone = {"max_export_kw": 12, "expected_export_kw": [1, 3, 5, 7], "curtailed_share": 0.1}

    def export_kw(each, most):
        case = make_case(network, everyone, each, sharing="by_use", max_catch_up=most)
        return limits_kw(design_envelopes(network, case))[:, 0]

    even_kw = export_kw({}, 4)
    poorest = int(even_kw.argmin())
    behind = {network.customer_ids[poorest]: {"curtailed_share": 0.9}}
    none, some, much = (export_kw(behind, most)[poorest] for most in (1, 2, 10))
    assert none == pytest.approx(even_kw[poorest], abs=0.002)
    assert none + 0.2 < some < much - 0.2


def test_both_engines_agree_and_the_sets_are_safe_beside_a_cohort(street):
    master, network = street
    each = {f"h{n}": {"expected_export_kw": [0, n], "expected_import_kw": [2]} for n in range(1, 9)}
    each |= cohort("a", "h9", "h10", "h11")
    linear = make_case(network, each=each, sharing="by_use", ac_secure=False)
    ours, theirs = (design_envelopes(network, linear, each) for each in ("structured", "clarabel"))
    assert "engine_fallback" not in codes(ours)
    assert ours.summary.objective == pytest.approx(theirs.summary.objective, rel=1e-5)
    case = make_case(network, each=each, sharing="by_use")
    result = design_envelopes(network, case)
    assert result.cohorts[0].export_kw > 1
    assert Oracle(master, case).worst_excess(random_corners(result, 30, seed=0)) <= 0
