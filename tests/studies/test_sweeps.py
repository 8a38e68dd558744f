"""The three sweeps' trends, and all four studies on awkward cases."""

import math
from statistics import fmean

import pytest

from solver_core import DesignError, design_envelopes, read_case
from solver_core.studies import coordination, fairness, uncertainty
from solver_core.studies.residual import residual_sets
from solver_core.studies.run import run_study
from solver_core.studies.tables import column, distinct, where
from solver_core.studies.variants import with_cohort
from solver_core.studies.workbench import Options, Workbench
from tests.readers.models import read_here

STUDIES = ["coordination", "uncertainty", "fairness", "compare"]


def study(name, lane, case, **options):
    return run_study(name, lane.network, case, Options(**options), lambda *_: None)


def test_coordination_gains_range_over_the_independent_design(lane):
    case = lane.case(each={1: {"cohort": "ignored"}, 2: {"cohort": "ignored"}})
    rows = coordination.run(lane.bench(case, groupings=3))[""]
    assert distinct(rows, "coordinated") == list(range(7))
    (alone,), (together,) = (where(rows, mode="default", coordinated=size) for size in (0, 6))
    published_kw = design_envelopes(lane.network, lane.case()).summary.range_kw
    assert alone["range_kw"] == pytest.approx(published_kw, abs=1e-3)
    assert together["range_kw"] > 1.1 * published_kw
    assert together["gain_percent"] == pytest.approx(
        100 * (together["range_kw"] / published_kw - 1)
    )
    assert together["residual_gain_percent"] == pytest.approx(
        100 * (together["residual_range_kw"] / alone["residual_range_kw"] - 1)
    )


def test_the_seed_sets_the_draws(lane):
    def ranges(seed):
        outcome = study("coordination", lane, lane.case(), seed=seed, groupings=1, paper_only=True)
        return column(outcome.tables[""], "range_kw")

    assert ranges(1) == ranges(1) != ranges(2)


def test_sixteen_of_the_european_feeder_gain_what_the_paper_finds(shared):
    path = shared / "cases" / "eulv-0.json"
    case = read_case(path)
    network = read_here(path.parent / case.network.path, trusted=True)
    bench = Workbench(network, case, Options(paper_only=True), lambda *_: None)
    alone_kw, *grouped_kw = (
        residual_sets(bench.design(with_cohort(case, members), "paper")).range_kw
        for members in ([], *(bench.grouping(16, number) for number in range(10)))
    )
    assert 1.2 < fmean(grouped_kw) / alone_kw < 1.3


def test_more_error_costs_more_and_most_under_heavy_load(lane):
    rows = uncertainty.run(lane.bench(lane.case()))[""]
    assert distinct(rows, "gamma") == [0, 3, 6, 9, 12]
    for mode in ("paper", "default"):
        own = where(rows, mode=mode)
        for along in (
            where(own, loading=1, error_share=0.3)[:3],
            where(own, loading=1, gamma=12),
            where(own, error_share=0.3, gamma=12),
        ):
            first, second, third = column(along, "gain_percent")
            assert 0 >= first > second > third


def test_strict_fairness_evens_the_shares_and_costs_size(lane):
    case = lane.case(
        max_export_kw=3, max_import_kw=3, each={5: {"cohort": "a"}, 6: {"cohort": "a"}}
    )
    rows = fairness.run(lane.bench(case, paper_only=True))[""]
    assert distinct(rows, "cohorts") == ["case", "none", "1 drawn", "2 drawn", "3 drawn"]
    for cohorts in ("case", "none"):
        (strict,), (loose,) = (where(rows, cohorts=cohorts, sigma=sigma) for sigma in (0, 1))
        assert strict["gini_certificates"] < 0.001 < 0.05 < loose["gini_certificates"]
        assert strict["gini_p"] < loose["gini_p"]
        assert strict["size_kw"] < loose["size_kw"]


ODD_CUSTOMERS = {
    1: {"max_export_kw": 0, "max_import_kw": 0, "cohort": "kvar only"},
    2: {"max_import_kw": 0, "export_weight": 0},
    3: {"rating_kva": 3, "firm_export_kw": 0.5, "cohort": "a"},
    4: {"max_inject_kvar": 0, "max_absorb_kvar": 0, "cohort": "a", "load_kw": -2},
}


@pytest.fixture
def coarse_sweeps(monkeypatch):
    """Fewer steps, with both ends of every setting. The tests above sweep the whole grids."""
    monkeypatch.setattr(fairness, "SIGMAS", (0.0, 0.3, 1.0))
    monkeypatch.setattr(uncertainty, "ERROR_SHARES", (0.1, 0.3))
    monkeypatch.setattr(uncertainty, "GAMMA_STEPS", 3)


@pytest.mark.usefixtures("coarse_sweeps")
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("kind", ["one house", "odd customers", "stressed"])
def test_awkward_cases_give_whole_finite_tables(name, kind, one_house, thin_lane):
    feeder = one_house if kind == "one house" else thin_lane
    fields = {"odd customers": {"each": ODD_CUSTOMERS}, "stressed": {"load_kw": 2.5}}.get(kind, {})
    outcome = study(name, feeder, feeder.case(**fields), groupings=1)
    assert not [warning for warning in outcome.warnings if "left out" in warning]
    assert set(column(outcome.tables[""], "mode")) >= {"paper", "default"}
    cells = [cell for rows in outcome.tables.values() for row in rows for cell in row.values()]
    assert all(math.isfinite(cell) for cell in cells if isinstance(cell, float))
    if kind == "stressed":
        assert any("fixed load alone" in warning for warning in outcome.warnings)


def test_a_loading_that_the_feeder_cannot_carry_is_left_out_and_named(lane):
    outcome = study("uncertainty", lane, lane.case(load_kw=14), paper_only=True)
    assert 0.5 in column(outcome.tables[""], "loading")
    assert 2 not in column(outcome.tables[""], "loading")
    assert any("left out" in w and "doesn't converge" in w for w in outcome.warnings)


@pytest.mark.usefixtures("coarse_sweeps")
def test_an_ignored_forecast_error_is_warned_of_unless_the_study_sets_its_own(one_house):
    case = one_house.case(load_error_kw=0.2)
    warnings = design_envelopes(one_house.network, case).warnings
    (warning,) = (each for each in warnings if each.code == "forecast_error_ignored")
    assert warning.message in study("coordination", one_house, case, paper_only=True).warnings
    assert warning.message not in study("uncertainty", one_house, case, paper_only=True).warnings


def test_a_study_with_no_design_at_all_fails(lane):
    with pytest.raises(DesignError, match=r"every design failed.*doesn't converge"):
        study("compare", lane, lane.case(load_kw=500))


def test_redrawing_gives_a_case_with_no_capability_the_papers(lane):
    case = lane.case(max_export_kw=0, max_import_kw=0)
    customers = study("uncertainty", lane, case, redraw=True, paper_only=True).tables["customers"]
    assert 0 < max(column(customers, "export_kw")) <= 7
