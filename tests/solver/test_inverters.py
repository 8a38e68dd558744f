"""Volt-var, the source's band, and polygons with room for reactive power."""

import numpy as np
import pytest
from pydantic import ValidationError

from solver_core import design_envelopes
from tests.solver.cases import FLEXIBLE, RIGID, codes, cohort, halfspaces, limits_kw, make_case
from tests.solver.oracle import Oracle, random_corners
from tests.support.streets import street_script

CURVE = [(207, 2.2), (220, 0), (232, 0), (250, -3)]
SOLAR = {**RIGID, "max_export_kw": 12}


@pytest.fixture(scope="module")
def lane(model):
    return model(street_script(9, seed=2, span_m=150).replace("x1=0.07", "x1=0.25"))


def test_a_curve_costs_range_unless_it_is_trusted(lane):
    _, network = lane
    without, allowed_for, trusted = (
        design_envelopes(network, make_case(network, SOLAR | curve, v_min_pu=0.9)).summary.range_kw
        for curve in ({}, {"volt_var": CURVE}, {"volt_var": CURVE, "volt_var_trusted": True})
    )
    assert allowed_for < without
    assert trusted > 1.05 * allowed_for


def test_a_curve_that_alone_overloads_a_service_is_stress(lane):
    _, network = lane
    always = {"h1": {"volt_var": [(230, -6)]}}
    case = make_case(network, each=always, settings={"line_ratings_a": {"service": 20}})
    result = design_envelopes(network, case)
    assert result.status == "stressed"
    assert "line.service1" in next(w.message for w in result.warnings if w.code == "stressed")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"volt_var": [(240, 0), (230, 1)]}, "230 follows 240"),
        ({"volt_var": [(243, 0), (244, 80)]}, "must not rise"),
        ({"volt_var": []}, "at least 1"),
        ({"volt_var_trusted": True}, "needs a volt_var curve"),
    ],
)
def test_a_curve_that_makes_no_sense_is_refused(lane, fields, cause):
    with pytest.raises(ValidationError, match=cause):
        make_case(lane[1], each={"h1": fields})


def test_the_sets_hold_at_both_ends_of_the_sources_band_and_not_without_it(lane):
    master, network = lane

    def worst_excess(band_pu):
        case = make_case(network, settings={"source_pu": 1, "source_error_pu": band_pu})
        corners = list(random_corners(design_envelopes(network, case), 150, seed=0))
        ends = (make_case(network, settings={"source_pu": pu}) for pu in (0.98, 1.02))
        return max(Oracle(master, end).worst_excess(corners) for end in ends)

    assert worst_excess(0.02) <= 0 < worst_excess(0)


def test_an_error_that_gamma_ignores_is_a_warning(lane):
    _, network = lane
    uncertain = {**FLEXIBLE, "load_error_kw": 0.2}
    warned = (
        "forecast_error_ignored"
        in codes(design_envelopes(network, make_case(network, each, gamma=g)))
        for each, g in ((uncertain, 0), (uncertain, 1), (FLEXIBLE, 0))
    )
    assert list(warned) == [True, False, False]


@pytest.mark.parametrize("members", [(), ("h2", "h5", "h9")])
def test_the_limits_hold_down_to_the_reserved_power_factor(lane, members):
    master, network = lane
    everyone = {**FLEXIBLE, "max_inject_kvar": 4, "max_absorb_kvar": 4}

    def furthest_outside_kw(power_factor):
        case = make_case(
            network, everyone, cohort("a", *members), reserved_power_factor=power_factor
        )
        result = design_envelopes(network, case)
        assert Oracle(master, case).worst_excess(random_corners(result, 30, 0)) <= 0
        ends = (limits_kw(result) * [1, -1])[:, :, None] * (1 + np.array([0.3286j, -0.3286j]))
        ends, outside = dict(zip(network.customer_ids, ends.reshape(-1, 4), strict=True)), [0.0]
        for row in result.customers:
            if row.polygon:
                corners = np.array([complex(*corner) for corner in row.polygon])
                edges = np.roll(corners, -1) - corners
                outside += [
                    -(np.conj(edges / abs(edges)) * (end - corners)).imag.min()
                    for end in ends[row.id]
                ]
        for envelope in result.cohorts:
            normals, bounds = halfspaces(envelope)
            per_member = np.transpose(np.split(normals, 2, axis=1), (1, 2, 0)) @ [1, -1j]
            reach = (per_member[:, :, None] * [ends[m] for m in envelope.members]).real.max(axis=2)
            outside.append((reach.sum(axis=1) - bounds).max())
        return max(outside)

    assert furthest_outside_kw(0.95) < 0.003 < 0.1 < furthest_outside_kw(1)


@pytest.mark.parametrize("members", [(), ("h2", "h5")])
def test_a_rating_that_binds_nowhere_cuts_no_polygon(lane, members):
    _, network = lane

    def design(amps):
        ratings = {"line_ratings_a": {"main": amps, "service": amps}}
        return design_envelopes(
            network, make_case(network, each=cohort("a", *members), settings=ratings)
        )

    unrated = design(1e5)
    # The capabilities could overload this rating, and the sets come within a fifth of it.
    rated = design(1.2 * 400 * design(400).summary.ac.max_loading)
    assert rated.summary.area_kva2 == pytest.approx(unrated.summary.area_kva2, rel=0.01)


def test_a_curve_that_is_nearly_a_step_is_allowed_for(lane):
    _, network = lane
    step = {**FLEXIBLE, "volt_var": [(240, 0), (240.05, -3)]}
    result = design_envelopes(network, make_case(network, step, settings={"source_pu": 1.04}))
    assert result.summary.ac.proved


def test_members_offset_each_other_on_a_broken_limit_by_keeping_to_one_side(lane):
    master, network = lane
    everyone = {**RIGID, "max_export_kw": 5, "max_import_kw": 5}
    alone, pooled = (
        make_case(network, everyone, cohort("a", *members), {"source_pu": 1.065})
        for members in ((), network.customer_ids)
    )
    result = design_envelopes(network, pooled)
    assert (result.status, "narrowed" in codes(result)) == ("stressed", True)
    assert result.cohorts[0].import_kw > 10 > 10 * design_envelopes(network, alone).summary.range_kw
    assert Oracle(master, pooled).worst_excess(random_corners(result, 100, seed=0)) <= 0
