"""Unusual cases give a secure result or a clear error."""

import numpy as np
import pytest

from solver_core import Case, DesignError, InputError, design_envelopes
from solver_core.formats.case import MAX_COHORT_SIZE, MAX_CUSTOMERS
from solver_core.tightening import planes, rounds
from tests.solver.cases import FLEXIBLE, RIGID, by_id, codes, cohort, limits_kw, make_case
from tests.solver.oracle import Oracle, random_corners
from tests.support.streets import street_script

HOMES = [f"h{number}" for number in range(1, 13)]
SOLAR = {**RIGID, "max_export_kw": 8}
STRICT = {"sigma_export": 0, "sigma_import": 0}
UNCERTAIN = {**FLEXIBLE, "load_error_kw": 0.3, "load_error_kvar": 0.1}
TRIO = cohort("a", "h3", "h8", "h12")
EDGES = {
    "nobody flexible": {"everyone": RIGID},
    "nobody flexible, in a cohort": {"everyone": RIGID, "each": TRIO},
    "reactive power only": {"everyone": {**RIGID, "max_inject_kvar": 9}, "each": TRIO},
    "one flexible": {"everyone": RIGID, "each": {"h12": FLEXIBLE}},
    "everybody coordinated": {"each": cohort("a", *HOMES)},
    "everybody coordinated, strictly": {"each": cohort("a", *HOMES), **STRICT},
    "a cohort of one": {"each": cohort("a", "h12")},
    "all cohorts of one": {"each": {home: {"cohort": home} for home in HOMES}},
    "a member that can do nothing": {"each": TRIO | cohort("a", "h1", **RIGID)},
    "export only": {"everyone": SOLAR, "each": TRIO},
    "export only, strictly": {"everyone": SOLAR, "each": TRIO, **STRICT},
    "import only": {"everyone": {**RIGID, "max_import_kw": 11}, "each": TRIO},
    "sigma zero": {"each": TRIO, **STRICT},
    "a weight of zero": {"each": {"h5": {"export_weight": 0}}},
    "a weight of zero, strictly": {"each": {"h5": {"export_weight": 0}}, **STRICT},
    "a cohort weighing zero": {"each": cohort("a", "h3", "h8", export_weight=0), **STRICT},
    "all weights zero": {"everyone": {**FLEXIBLE, "export_weight": 0, "import_weight": 0}},
    "fractional gamma": {"everyone": UNCERTAIN, "each": TRIO, "gamma": 2.5},
    "full gamma": {"everyone": UNCERTAIN, "each": TRIO, "gamma": 1e9},
    "firm at capability": {"everyone": {**RIGID, "max_export_kw": 1, "firm_export_kw": 5}},
    "members firm at capability": {
        "everyone": {**RIGID, "max_export_kw": 1, "firm_export_kw": 5},
        "each": TRIO,
    },
    "firm too large": {"everyone": {**FLEXIBLE, "firm_import_kw": 8}, "each": TRIO},
    "inverter circles": {"everyone": {**FLEXIBLE, "rating_kva": 2.2}, "each": TRIO},
    "circles with setpoints": {
        "everyone": {**FLEXIBLE, "rating_kva": 4},
        "each": TRIO,
        "reactive_setpoints": "optimised",
    },
    "volume with firm members": {
        "everyone": {**FLEXIBLE, "firm_export_kw": 0.5},
        "each": TRIO,
        "objective": "volume",
    },
    "watts of capability": {"everyone": dict.fromkeys(FLEXIBLE, 0.002), "each": TRIO},
    "megawatts of capability": {"everyone": dict.fromkeys(FLEXIBLE, 2000), "each": TRIO},
    "limits wide enough to collapse": {
        "everyone": dict.fromkeys(FLEXIBLE, 200),
        "settings": {"line_ratings_a": {"main": 5000, "service": 5000}},
        "v_min_pu": 0.5,
        "v_max_pu": 1.5,
    },
    "source above the limit": {"each": TRIO, "settings": {"source_pu": 1.07}},
    "an overloaded cable": {"each": TRIO, "settings": {"line_ratings_a": {"main": 8}}},
    "a curve beside setpoints": {
        "everyone": {**FLEXIBLE, "volt_var": [(220, 1), (240, -1)]},
        "each": TRIO,
        "reactive_setpoints": "optimised",
    },
    "a reserved power factor, stressed": {
        "everyone": {**FLEXIBLE, "load_kw": 3.2, "rating_kva": 8},
        "each": TRIO,
        "reserved_power_factor": 0.9,
    },
    "five facets": {"each": TRIO, "settings": {"line_ratings_a": {"main": 25}}, "line_facets": 5},
}


@pytest.mark.parametrize("engine", ["structured", "clarabel"])
@pytest.mark.parametrize("edge", EDGES)
def test_the_result_is_secure(street, edge, engine):
    master, network = street
    case = make_case(network, **EDGES[edge])
    result = design_envelopes(network, case, engine)
    assert (result.summary.engine, result.summary.ac.proved) == (engine, True)
    assert Oracle(master, case).worst_excess(random_corners(result, 15, seed=0)) <= 0
    can_do_something = any(c.max_export_kw or c.max_import_kw for c in case.customers)
    assert (result.summary.range_kw > 0) == can_do_something


def test_a_feeder_with_one_three_phase_customer(model):
    master, network = model(street_script(1, 0, three_phase_share=1, span_m=900))
    case = make_case(network, {**FLEXIBLE, "max_export_kw": 200})
    result = design_envelopes(network, case)
    assert -0.003 < Oracle(master, case).worst_excess(random_corners(result, 30, 0)) <= 0


def test_no_flexibility_is_one_point_and_no_reactive_power_a_segment(street):
    _, network = street
    got = by_id(design_envelopes(network, make_case(network, RIGID, {"h2": {"max_export_kw": 1}})))
    assert got["h1"].polygon == [(0, 0)]
    assert sorted(got["h2"].polygon) == [(0, 0), (1, 0)]


def test_a_broken_limit_leaves_the_helpful_direction_open(street):
    _, network = street
    each = {home: {"load_kw": 4.5} for home in HOMES}
    result = design_envelopes(network, make_case(network, each=each))
    assert result.status == "stressed"
    assert "transformer.tx is at 155" in next(
        w.message for w in result.warnings if w.code == "stressed"
    )
    export_kw, import_kw = limits_kw(result).sum(axis=0)
    assert export_kw > 8 > 0.1 > import_kw


def test_forecast_error_alone_can_stress_a_feeder(street):
    _, network = street
    everyone = {**FLEXIBLE, "load_error_kw": 5}
    statuses = [
        design_envelopes(network, make_case(network, everyone, gamma=g)).status for g in (0, 9)
    ]
    assert statuses == ["secure", "stressed"]


def test_one_blocked_customer_does_not_hold_the_others_down(street):
    _, network = street
    settings = {"line_ratings_a": {"service": 20}}
    free, blocked = (
        design_envelopes(
            network, make_case(network, each={"h1": {"load_kw": kw}}, settings=settings, **STRICT)
        )
        for kw in (0.5, 15 if len(network.ports.customer[network.ports.customer == 0]) > 1 else 5)
    )
    assert blocked.status == "stressed"
    assert by_id(blocked)["h1"].import_kw < 0.01
    assert by_id(blocked)["h1"].import_limited_by.element == "line.service1"
    assert limits_kw(blocked)[1:, 1].sum() > 0.5 * limits_kw(free)[1:, 1].sum()


def test_firm_amounts_shrink_only_where_and_how_they_break_a_limit(street):
    _, network = street
    everyone = {**FLEXIBLE, "firm_export_kw": 0.3, "firm_import_kw": 0.3}
    each = {"h12": {"max_export_kw": 90, "firm_export_kw": 90}}
    result = design_envelopes(network, make_case(network, everyone, each))
    (warning,) = (w.message for w in result.warnings if w.code == "firm_not_met")
    assert warning.endswith("firm export of h12")
    assert limits_kw(result).min() >= 0.3


def test_the_last_resort_is_secure_keeps_firm_amounts_and_warns(street, monkeypatch):
    master, network = street
    case = make_case(network, {**FLEXIBLE, "firm_export_kw": 0.7}, TRIO)
    usual_kw = design_envelopes(network, case).summary.range_kw
    monkeypatch.setattr(planes, "PAD", -0.1)
    monkeypatch.setattr(rounds, "FRESH_ROUNDS", 1)
    monkeypatch.setattr(rounds, "FIXED_ROUNDS", 0)
    result = design_envelopes(network, case)
    assert "shrunk" in codes(result)
    assert Oracle(master, case).worst_excess(random_corners(result, 300, seed=1)) <= 0
    assert result.summary.range_kw > 0.85 * usual_kw
    assert limits_kw(result)[:, 0].min() >= 0.7


@pytest.mark.parametrize(
    ("everyone", "cause"),
    [({"load_kw": 500}, "at the forecast load"), ({"load_error_kw": 500}, "the forecast error")],
)
def test_a_power_flow_that_does_not_converge_says_where(street, everyone, cause):
    _, network = street
    with pytest.raises(DesignError, match=cause):
        design_envelopes(network, make_case(network, FLEXIBLE | everyone, gamma=5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nominal_voltage_v": 120}, "nominal_voltage_v: no customer is near 120 V"),
        ({"line_ratings_a": {"mian": 90}}, "line_ratings_a.mian: .*did you mean main"),
    ],
)
def test_settings_that_fit_nothing_are_refused(street, settings, message):
    _, network = street
    with pytest.raises(InputError, match=message):
        design_envelopes(network, make_case(network, settings=settings))


def test_unknown_and_missing_customers_are_named_together(street):
    _, network = street
    with pytest.raises(InputError, match=r"not in the network: h99\n.*not listed: h4"):
        design_envelopes(network, make_case(network, each={"h4": {"id": "h99"}}))


def test_ids_match_without_case_and_results_keep_the_cases_order(street):
    _, network = street
    case = make_case(network, each={"h4": {"id": "H4"}})
    backward = case.model_copy(update={"customers": case.customers[::-1]})
    first, second = design_envelopes(network, case), design_envelopes(network, backward)
    assert first.customers[3].id == "H4"
    assert np.array_equal(limits_kw(first), limits_kw(second)[::-1])


@pytest.mark.parametrize(("count", "group"), [(MAX_CUSTOMERS, None), (MAX_COHORT_SIZE, "a")])
def test_a_case_past_the_stated_size_is_refused_on_reading(count, group):
    customers = [
        {"id": str(i), "load_kw": 0, "load_kvar": 0, "cohort": group} for i in range(count + 1)
    ]
    assert Case(network={"path": "x"}, customers=customers[1:])
    with pytest.raises(ValueError, match=str(count)):
        Case(network={"path": "x"}, customers=customers)


def test_a_nearly_full_transformer_still_takes_export(model):
    _, network = model(street_script(12, seed=5, three_phase_share=1, span_m=5))
    everyone = {**FLEXIBLE, "load_kw": 4.5, "load_kvar": 1.4, "max_export_kw": 20}
    secure, linear = (
        design_envelopes(network, make_case(network, everyone, TRIO, ac_secure=checked))
        for checked in (True, False)
    )
    assert secure.summary.ac.max_loading > 0.97
    assert secure.summary.range_kw > 0.9 * linear.summary.range_kw > 90
