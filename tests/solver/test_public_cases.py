"""The cases in ../shared, against their targets and the referee."""

import json
from functools import cache

import pytest

from solver_core import design_envelopes, read_case, read_network
from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.design import design_island
from solver_core.kernels import one_blas_thread
from solver_core.network.ports import factorise
from solver_core.security.settle import WarmStart
from solver_core.write_up import write_up
from tests.solver.cases import codes, in_paper_mode
from tests.support import REPOSITORY
from tests.support.harder import search_again
from tests.support.referee import run_referee

TARGETS_PATH = REPOSITORY.parent / "shared" / "cases" / "targets.json"
TARGETS = json.loads(TARGETS_PATH.read_text()) if TARGETS_PATH.exists() else {"missing": {}}
# The referee takes from half a minute to half an hour on the others. `benchmarks.targets` has all.
REFEREED = ["eulv-0", "eulv-16", "eulv-as-published", "eulv-peak"]
network_at = cache(read_network)


def load(shared, name):
    path = shared / "cases" / f"{name}.json"
    case = read_case(path)
    return path, network_at((path.parent / case.network.path).resolve()), case


@pytest.mark.parametrize("name", [name for name in TARGETS if name not in [*REFEREED, "n9-124"]])
def test_the_default_policy_has_its_range_and_a_longer_search_breaks_nothing(shared, name):
    _, network, case = load(shared, name)
    customers, warm_start = arrange_customers(network, case), WarmStart(Allocator("structured"))
    with one_blas_thread():
        island = design_island(factorise(network, case.network), customers, case, warm_start)
        assert search_again(island, searches=2)[0] <= 0
    result, floors = write_up(customers, [island], []), TARGETS[name]["at_least"]
    assert (result.status, codes(result)) == (TARGETS[name]["status"], set())
    assert result.summary.range_kw >= floors["range_kw"]
    assert result.summary.area_kva2 >= floors["area_kva2"]


@pytest.mark.parametrize("name", REFEREED)
def test_the_default_policy_meets_its_targets(shared, name, tmp_path):
    path, network, case = load(shared, name)
    result = design_envelopes(network, case)
    (tmp_path / "result.json").write_text(result.to_json())
    report = run_referee(shared, path, tmp_path / "result.json")
    assert report["secure"], report
    assert (result.status, report["sets_excluding_idle"]) == (TARGETS[name]["status"], 0)
    assert not codes(result) & {"engine_fallback", "shrunk"}
    assert not {
        key: report[key] for key, floor in TARGETS[name]["at_least"].items() if report[key] < floor
    }
    assert result.summary.range_kw == pytest.approx(report["range_kw"], abs=0.06)
    assert result.summary.area_kva2 == pytest.approx(report["area_kva2"], rel=0.01)


@pytest.mark.parametrize(
    "name", [n for n in TARGETS if "paper_mode_range_kw" in TARGETS[n]] or REFEREED
)
def test_paper_mode_gives_the_expected_range(shared, name):
    _, network, case = load(shared, name)
    result = design_envelopes(network, in_paper_mode(case))
    assert (result.status, result.summary.engine) == ("linear", "structured")
    assert result.summary.range_kw == pytest.approx(TARGETS[name]["paper_mode_range_kw"], rel=0.05)
