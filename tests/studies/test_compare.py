"""The audit and the baselines, against OpenDSS at every corner of the sets."""

from itertools import product

import numpy as np
import pytest

from solver_core import design_envelopes
from solver_core.envelopes.sets import box_sets
from solver_core.studies import baselines, compare
from solver_core.studies.ascent import audit
from solver_core.studies.pages.compare import page
from solver_core.studies.tables import column, distinct, where
from solver_core.studies.variants import with_cohort, with_sigma

NOISE = 2e-6


def corners(limit_kw):
    return np.array(list(product(*zip(limit_kw[0], -limit_kw[1], strict=True))), dtype=complex)


def worst_excess(lane, case, points):
    volts, loadings = (np.array(list(found.values())) for found in lane.solve(case, points))
    return max(volts.max() - 1.05, 0.95 - volts.min(), loadings.max() - 1)


@pytest.fixture(params=["lane", "thin_lane"])
def feeder(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def tables(lane):
    return compare.run(lane.bench(lane.case()))


def test_every_node_and_line_has_its_worst_corner(lane, tables):
    label = {"method": "equal_all_at_once", "mode": "baseline"}
    p_kw = column(where(tables["polygons"], **label), "p_kw")
    volts, loadings = lane.solve(lane.case(), corners(np.outer([max(p_kw), -min(p_kw)], [1] * 6)))
    nodes, branches = where(tables["nodes"], **label), where(tables["branches"], **label)
    assert {f"pole{k}.{(k - 1) % 3 + 1}" for k in range(1, 7)} <= set(column(nodes, "node"))
    (summary,) = where(tables[""], **label)
    every_pu = np.array(list(volts.values()))
    assert summary["nodes_broken"] == (np.abs(every_pu - 1).max(axis=1) > 0.05).sum()
    assert summary["under_voltage_pu"] == pytest.approx(0.95 - every_pu.min(), abs=1e-5)
    assert max(column(branches, "max_loading")) == pytest.approx(
        np.max(list(loadings.values())), abs=1e-4
    )
    for row in nodes:
        highest, lowest = volts[row["node"]].max(), volts[row["node"]].min()
        expected = highest, lowest, max(highest - 1.05, 0), max(0.95 - lowest, 0)
        found = [row[n] for n in ("v_max_pu", "v_min_pu", "over_voltage_pu", "under_voltage_pu")]
        assert found == pytest.approx(expected, abs=1e-5)
    for row in branches:
        assert row["max_loading"] == pytest.approx(loadings[row["branch"]].max(), abs=1e-4)


def test_the_default_is_secure_where_common_practice_and_paper_mode_are_not(tables):
    def broken(**wanted):
        return [row["nodes_broken"] + row["branches_broken"] for row in where(tables[""], **wanted)]

    assert broken(mode="default") == [0] * 4
    assert broken(method="equal_secure") == [0]
    assert broken(method="equal_all_at_once") > [0]
    assert any(broken(mode="paper"))
    assert distinct(tables[""], "coordinated") == [0, 2, 4]


def test_the_table_has_what_leeway_design_gives(lane, tables):
    bench = lane.bench(lane.case())
    case = with_sigma(with_cohort(lane.case(), bench.grouping(4)), 0.35)
    summary = design_envelopes(lane.network, case).summary
    (row,) = where(tables[""], method="P4", mode="default")
    for name in ("range_kw", "area_kva2", "gini_p", "gini_area"):
        assert row[name] == pytest.approx(getattr(summary, name), abs=1e-3)


def test_the_secure_equal_limit_holds_at_every_corner_and_cannot_be_raised(feeder):
    case = feeder.case()
    point = feeder.bench(case).operating_point(case)
    limit_kw = baselines.equal_secure(point, np.random.default_rng(0)).limit_kw
    assert np.ptp(limit_kw, axis=1).max() == 0
    assert worst_excess(feeder, case, corners(limit_kw)) < NOISE
    for more_kw in ([[0.02], [0]], [[0], [0.02]]):
        assert worst_excess(feeder, case, corners(limit_kw + more_kw)) > 0


def test_the_all_at_once_limit_is_the_largest_with_everyone_at_it(feeder):
    case = feeder.case(max_export_kw=30)
    limit_kw = baselines.equal_all_at_once(feeder.bench(case).operating_point(case)).limit_kw
    for everyone in (limit_kw[0], -limit_kw[1]):
        assert worst_excess(feeder, case, [everyone + 0j]) < NOISE
        assert worst_excess(feeder, case, [1.005 * everyone + 0j]) > 0


def test_split_constraints_fill_a_limit_to_within_the_linear_models_error(thin_lane):
    case = thin_lane.case()
    sets = baselines.split_constraints(thin_lane.bench(case).operating_point(case))
    points = list(product(*(sets.polygons.outline(i) for i in range(4))))
    assert sets.limit_kw.min() > 0
    assert -0.08 < worst_excess(thin_lane, case, points) < 0.02


def test_forecast_error_counts_against_the_sets(lane):
    certain = lane.case()
    sets = baselines.equal_secure(
        lane.bench(certain).operating_point(certain), np.random.default_rng(0)
    )
    unsure = lane.case({"gamma": 3}, load_error_kw=0.2)
    assert not audit(
        lane.bench(unsure).operating_point(unsure), sets, np.random.default_rng(0)
    ).secure


def test_the_sources_band_counts_against_the_sets(lane):
    steady, sets = lane.case(), box_sets(np.full((2, 6), 1.0))
    band = steady.network.model_copy(update={"source_error_pu": 0.01})
    moving = steady.model_copy(update={"network": band})
    without, within = (
        audit(lane.bench(case).operating_point(case), sets, np.random.default_rng(0))
        for case in (steady, moving)
    )
    voltages = without.allowed.low > 0
    assert (within.high - without.high)[voltages] == pytest.approx(0.01, abs=1e-3)
    assert (without.low - within.low)[voltages] == pytest.approx(0.01, abs=1e-3)


def test_the_worst_points_and_the_proof_enclose_the_truth(feeder):
    case = feeder.case(each={1: {"cohort": "a"}, 2: {"cohort": "a"}})
    design = feeder.bench(case).design(case, "default")
    found = audit(design.point, design.candidate.sets, np.random.default_rng(0))
    extents, is_current = design.candidate.proof.extents, design.point.monitored.is_current
    assert (extents.low <= found.low).all()
    assert (found.high <= extents.high).all()
    worst_kva = [found.worst_kva[kind][0] for kind in ("under_voltage", "over_voltage", "overload")]
    volts, loadings = (np.array(list(each.values())) for each in feeder.solve(case, worst_kva))
    assert volts[:, 0].min() == pytest.approx(found.low[~is_current].min(), abs=NOISE)
    assert volts[:, 1].max() == pytest.approx(found.high[~is_current].max(), abs=NOISE)
    assert loadings[:, 2].max() == pytest.approx(found.high[is_current].max(), abs=1e-4)


def test_a_collapse_is_not_taken_for_security(lane):
    case = lane.case()
    sets = box_sets(np.full((2, 6), 500.0))
    found = audit(lane.bench(case).operating_point(case), sets, np.random.default_rng(0))
    assert found.unsolved_points
    assert not found.secure


def test_the_page_says_when_a_wider_range_has_less_export_than_static_limits(lane, tables):
    (static,) = where(tables[""], method="equal_secure")

    def page_with(export_kw):
        figures = {"export_kw": export_kw, "import_kw": 99.0, "range_kw": export_kw + 99}
        rows = [row | figures if row["mode"] == "default" else row for row in tables[""]]
        return page(tables | {"": rows}, lane.case().policy)

    less, more = (page_with(static["export_kw"] + by) for by in (-1, 1))
    assert "can export less than under the secure equal limits" in less.findings[-1]
    assert not any("less than" in finding for finding in more.findings)
    grid = less.sections[0].body
    shown = dict(zip(grid.headings, grid.rows[1], strict=True))
    assert (shown["Export (kW)"], shown["Import (kW)"]) == (
        f"{static['export_kw'] - 1:.1f}",
        "99.0",
    )
