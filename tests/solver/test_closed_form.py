"""Designs on a resistive wire, whose answers can be worked out by hand.

With no load, a kW at resistance R from the source raises the squared voltage by 2000 R / V0^2.
"""

import json
from math import log, sqrt

import pytest

from solver_core import design_envelopes
from tests.solver.cases import RIGID, by_id, cohort, make_case

V0, OHM = 230.0, 0.5
WIRE = f"""
new circuit.wire phases=1 bus1=source.1 basekv={V0 / 1000} pu=1 r1=1e-8 x1=1e-8 r0=1e-8 x0=1e-8
new linecode.wire nphases=1 rmatrix=[{OHM}] xmatrix=[1e-8] cmatrix=[0] normamps=1000
new line.first phases=1 bus1=source.1 bus2=near.1 linecode=wire length=1
new line.second phases=1 bus1=near.1 bus2=far.1 linecode=wire length=1
new load.a phases=1 bus1=near.1 kv=0.23 kw=0
new load.b phases=1 bus1=near.1 kv=0.23 kw=0
new load.c phases=1 bus1=far.1 kv=0.23 kw=0
solve
"""
KW_PER_SQUARED_PU = V0**2 / (2000 * OHM)
EXPORT_KW, IMPORT_KW = (1.05**2 - 1) * KW_PER_SQUARED_PU, (1 - 0.95**2) * KW_PER_SQUARED_PU
UNLOADED = {**RIGID, "load_kw": 0, "load_kvar": 0}
LARGE = {"max_export_kw": 20, "max_import_kw": 20}
NO_FAIRNESS = {"sigma_export": 1, "sigma_import": 1}


def watt(expected_kw):
    return pytest.approx(expected_kw - 0.0005, abs=0.0007)


@pytest.fixture(params=["structured", "clarabel"])
def design(request, model):
    _, network = model(WIRE)

    def run(each, settings=None, ac_secure=False, **policy):
        case = make_case(network, UNLOADED, each, settings, ac_secure=ac_secure, **policy)
        result = design_envelopes(network, case, request.param)
        assert result.summary.engine == request.param
        return result, by_id(result)

    return run


def test_one_customer_gets_the_whole_voltage_band(design):
    result, got = design({"a": LARGE})
    assert (got["a"].export_kw, got["a"].import_kw) == (watt(EXPORT_KW), watt(IMPORT_KW))
    assert result.summary.objective == pytest.approx(log(EXPORT_KW * IMPORT_KW) / 2, abs=1e-5)
    assert got["a"].export_limited_by.kind == "over_voltage"
    assert got["a"].import_limited_by.kind == "under_voltage"
    assert got["a"].import_limited_by.element in {"near.1", "far.1"}
    assert got["b"].export_limited_by.kind == "capability"
    assert result.status == "linear"
    assert "ac" not in json.loads(result.to_json())["summary"]


def test_losses_take_import_that_the_linear_model_gave(design):
    result, got = design({"a": LARGE}, ac_secure=True)
    exact_kw = 0.95 * V0 * (0.05 * V0) / OHM / 1000
    assert exact_kw < IMPORT_KW
    assert 0.985 * exact_kw < got["a"].import_kw <= exact_kw
    assert 0.985 * EXPORT_KW < got["a"].export_kw <= 1.05 * V0 * (0.05 * V0) / OHM / 1000
    assert 0.95 <= result.summary.ac.v_min_pu < 0.951


def test_without_fairness_each_takes_an_equal_part_of_the_row(design):
    _, got = design({"a": LARGE, "c": LARGE}, **NO_FAIRNESS)
    assert (got["a"].export_kw, got["c"].export_kw) == (watt(EXPORT_KW / 2), watt(EXPORT_KW / 4))


def test_strict_fairness_follows_the_weights(design):
    each = {"a": {**LARGE, "export_weight": 1}, "c": {**LARGE, "export_weight": 2}}
    _, got = design(each, sigma_export=0)
    assert (got["a"].export_kw, got["c"].export_kw) == (watt(EXPORT_KW / 5), watt(EXPORT_KW / 2.5))


def test_partial_fairness_lifts_the_far_customer_to_its_share(design):
    each = {name: {**LARGE, "export_weight": 1} for name in "ac"}
    _, got = design(each, sigma_export=0.2)
    total_kw = EXPORT_KW / (0.6 + 2 * 0.4)  # c gets 0.8 of a half, and counts twice
    assert (got["a"].export_kw, got["c"].export_kw) == (watt(0.6 * total_kw), watt(0.4 * total_kw))


def test_a_one_sided_customer_puts_all_its_weight_on_that_side(design):
    _, got = design({"a": LARGE, "b": {"max_export_kw": 20}}, export_priority=0.25, **NO_FAIRNESS)
    assert (got["a"].export_kw, got["b"].export_kw) == (watt(EXPORT_KW / 5), watt(0.8 * EXPORT_KW))
    assert (got["a"].import_kw, got["b"].import_kw) == (watt(IMPORT_KW), 0)


@pytest.mark.parametrize(
    ("gamma", "lost_kw"), [(0, 0), (0.5, 0.3), (1.5, 0.7), (2, 0.8), (99, 0.8)]
)
def test_forecast_error_takes_its_largest_components_first(design, gamma, lost_kw):
    each = {"a": {**LARGE, "load_error_kw": 0.2}, "b": {"load_error_kw": 0.6}}
    _, got = design(each, gamma=gamma)
    assert got["a"].export_kw == watt(EXPORT_KW - lost_kw)


def test_a_rating_is_all_there_at_unity_power_factor(design):
    _, got = design({"a": LARGE}, settings={"line_ratings_a": {"WIRE": 10}})
    assert (got["a"].export_kw, got["a"].import_kw) == pytest.approx((2.3, 2.3), abs=0.0011)
    assert got["a"].export_limited_by.model_dump() == {"kind": "thermal", "element": "line.first"}


def test_a_firm_amount_is_granted_before_the_rest_is_shared(design):
    each = {"a": {**LARGE, "firm_export_kw": 4}, "b": LARGE}
    result, got = design(each, **NO_FAIRNESS)
    assert (got["a"].export_kw, got["b"].export_kw) == (4, watt(EXPORT_KW - 4))
    assert "firm_not_met" not in {warning.code for warning in result.warnings}


def test_a_cohort_gets_the_largest_ellipse_in_its_strip(design):
    # |p_a + p_b| <= EXPORT_KW inside a square of half-side 20, so the axes lie along the diagonals.
    each = cohort("pair", "a", "b", **LARGE)
    result, _ = design(each, objective="volume", v_min_pu=sqrt(2 - 1.05**2), **NO_FAIRNESS)
    short = EXPORT_KW / sqrt(2)
    assert result.summary.objective == pytest.approx(log(short * sqrt(800 - short**2)), abs=1e-5)
    assert result.cohorts[0].export_kw == watt(EXPORT_KW)


def test_a_cohort_of_two_weighs_as_one_axis_against_a_box(design):
    # With capability to spare, only the strip's width costs room, and it has one logarithm.
    each = {**cohort("pair", "a", "b", max_export_kw=5000, max_import_kw=5000), "c": LARGE}
    result, got = design(each, objective="volume", v_min_pu=sqrt(2 - 1.05**2), **NO_FAIRNESS)
    assert got["c"].export_kw == pytest.approx(EXPORT_KW / 4, abs=0.005)
    assert result.cohorts[0].export_kw == pytest.approx(EXPORT_KW / 2, abs=0.01)
