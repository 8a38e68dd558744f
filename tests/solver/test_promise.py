"""Seeded properties of the published sets on small generated feeders, judged by OpenDSS."""

import itertools

import numpy as np
import pytest

from solver_core import design_envelopes
from tests.solver.cases import (
    FLEXIBLE,
    RIGID,
    by_id,
    codes,
    cohort,
    design_in_steps,
    halfspaces,
    limits_kw,
    make_case,
)
from tests.solver.oracle import Oracle, every_corner, random_corners
from tests.support.draws import draw_case
from tests.support.streets import NOMINAL_V, street_script


@pytest.fixture(params=range(3))
def lane(request, model):
    """Six homes at the end of long cables, so that three or four can fill the limits."""
    seed = request.param
    return model(street_script(6, seed, four_wire=seed == 1, three_phase_share=0.2, span_m=300))


@pytest.mark.parametrize("seed", range(4))
def test_every_corner_is_secure(lane, seed):
    master, network = lane
    rng = np.random.default_rng(seed)
    first, second, *others = rng.permutation(network.customer_ids[2:]).tolist()
    flexible = {**FLEXIBLE, "max_export_kw": 15, "max_import_kw": 15}
    each = dict.fromkeys((first, second, others[0]), flexible)
    if seed:
        each |= cohort("pair", first, second, **flexible)
    everyone = {**RIGID, "load_kw": rng.uniform(0, 1), "load_error_kw": 0.2}
    settings = {
        "source_pu": [1.0, 1.03, 0.99, 1.056][seed],
        "line_ratings_a": {"main": 300 / (1 + 3 * seed)},
    }
    case = make_case(network, everyone, each, settings, gamma=99 * (seed == 2))
    result = design_envelopes(network, case)

    oracle, corners = Oracle(master, case), list(every_corner(result))
    errors_kw = [-0.2, 0.2] if case.policy.gamma else [0]
    worst = max(oracle.worst_excess(corners, error_kw) for error_kw in errors_kw)
    # Angles swing by 0.08 rad on these lanes, for which a straight lower limit gives up 0.003 pu.
    assert -0.006 < worst <= 0, "secure, and not by being small"


@pytest.mark.parametrize("seed", range(12))
def test_random_cases_give_well_formed_secure_sets(street, seed):
    master, network = street
    case = draw_case(network.customer_ids, {"path": "x", "nominal_voltage_v": NOMINAL_V}, seed)
    result = design_envelopes(network, case)
    assert not codes(result) & {"engine_fallback", "shrunk"}
    assert Oracle(master, case).worst_excess(random_corners(result, 40, seed)) <= 0

    for declared, got in zip(case.customers, result.customers, strict=True):
        assert 0 <= got.export_kw <= declared.max_export_kw
        assert 0 <= got.import_kw <= declared.max_import_kw
        assert got.site_export_kw == pytest.approx(got.export_kw - declared.load_kw, abs=1e-9)
        if got.polygon is None:
            continue
        corners = np.array([complex(*corner) for corner in got.polygon])
        assert len(set(got.polygon)) == len(corners)
        assert np.abs(corners).max() <= (declared.rating_kva or np.inf) + 1e-9
        assert corners.real.min() <= -got.import_kw <= got.export_kw <= corners.real.max()
        edges = np.roll(corners, -1) - corners
        for inside in (0, got.export_kw, -got.import_kw, *corners):
            assert (np.conj(edges) * (inside - corners)).imag.min() > -1e-9
    for envelope in result.cohorts:
        normals, bounds = halfspaces(envelope)
        assert np.linalg.norm(normals, axis=1) == pytest.approx(1, abs=1e-6)
        members = [by_id(result)[member] for member in envelope.members]
        for p_kw in itertools.product(*((m.export_kw, -m.import_kw) for m in members)):
            assert (normals[:, : len(members)] @ p_kw <= bounds + 1e-9).all()


@pytest.mark.parametrize("sigma", [0, 0.2, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_everyone_gets_its_fair_share(street, seed, sigma):
    _, network = street
    weights = np.random.default_rng(seed).uniform(0.5, 2, (12, 2))
    each = {
        name: {"export_weight": export, "import_weight": imported}
        for name, (export, imported) in zip(network.customer_ids, weights, strict=True)
    }
    case = make_case(network, each=each, sigma_export=sigma, sigma_import=sigma)
    done = design_in_steps(network, case).candidate
    owed_kw = (1 - sigma) * weights / weights.sum(axis=0) * done.allocation.box_kw.sum(axis=1)
    assert (owed_kw - 0.002 <= done.sets.limit_kw.T).all()

    unfair = design_envelopes(
        network, make_case(network, each=each, sigma_export=1, sigma_import=1)
    )
    assert (
        limits_kw(unfair) < 0.9 * weights / weights.sum(axis=0) * limits_kw(unfair).sum(axis=0)
    ).any()


def test_a_cohort_gets_its_fair_share(street):
    _, network = street
    far = network.customer_ids[-3:]
    each = cohort("far", *far, export_weight=3)
    case = make_case(network, {**FLEXIBLE, "export_weight": 1}, each, sigma_export=0.1)
    result = design_envelopes(network, case)
    alone_kw = [c.export_kw for c in result.customers if c.cohort is None]
    assert result.cohorts[0].export_kw >= 0.9 * 9 / 18 * (sum(alone_kw) + 0.9 * sum(alone_kw))


@pytest.mark.parametrize("seed", range(3))
def test_any_devices_can_drop_to_their_fallback(street, seed):
    master, network = street
    rng = np.random.default_rng(seed)
    firm_kw = rng.choice([0, 0.4, 0.8], (12, 2))
    each = {
        name: {
            "firm_export_kw": export,
            "firm_import_kw": imported,
            "cohort": rng.choice(["a", None]),
        }
        for name, (export, imported) in zip(network.customer_ids, firm_kw, strict=True)
    }
    case = make_case(network, each=each, sigma_export=0, sigma_import=0.2)
    result = design_envelopes(network, case)
    assert "firm_not_met" not in codes(result)
    assert (limits_kw(result) >= firm_kw).all()

    # An aggregator that loses a member returns to the boxes; the others carry on anywhere.
    member = np.array([c.cohort is not None for c in result.customers])
    points = []
    for point in random_corners(result, 150, seed):
        side, dropped = (point.real < 0).astype(int), rng.random(12) < rng.random()
        pick, sign = (np.arange(12), side), 1 - 2 * side
        if (dropped & member).any():
            point = np.where(member, sign * limits_kw(result)[pick], point)
        points.append(np.where(dropped, sign * firm_kw[pick], point))
    assert Oracle(master, case).worst_excess(points) <= 0


def test_a_large_cohort_does_not_crowd_out_firm_amounts(street):
    master, network = street
    firm = {**FLEXIBLE, "firm_import_kw": 1, "max_inject_kvar": 6, "max_absorb_kvar": 6}
    case = make_case(network, firm, cohort("all", *network.customer_ids))
    result = design_envelopes(network, case)
    assert limits_kw(result)[:, 1].min() >= 1
    assert codes(result) & {"firm_not_met", "narrowed"} == {"narrowed"}
    assert Oracle(master, case).worst_excess(random_corners(result, 60, seed=0)) <= 0


def test_an_error_that_breaks_a_limit_only_in_ac_is_stress(model):
    _, network = model(street_script(6, 1, span_m=200))

    def design(v_min_pu):
        uncertain = {**RIGID, "load_error_kw": 4.5}
        case = make_case(network, uncertain, gamma=100, v_min_pu=v_min_pu, v_max_pu=1.2)
        return design_envelopes(network, case)

    lowest_pu = design(0.8).summary.ac.v_min_pu
    assert [design(lowest_pu + by).status for by in (-3e-4, 3e-4)] == ["secure", "stressed"]


def test_firm_imports_that_overfill_a_line_leave_exports_their_room(model):
    _, network = model(street_script(6, 1, span_m=200))
    fits, overfills = (
        design_envelopes(network, make_case(network, {**FLEXIBLE, "firm_import_kw": firm_kw}))
        for firm_kw in (4.5, 4.8)
    )
    assert "firm_not_met" in codes(overfills) - codes(fits)
    assert (limits_kw(overfills)[:, 0] > 0.8 * limits_kw(fits)[:, 0]).all()
