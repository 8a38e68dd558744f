"""The cases in ../shared, against their targets and the referee."""

from functools import cache

import numpy as np
import pytest

from solver_core import design_envelopes, read_case, read_network
from solver_core.studies.ascent import audit
from solver_core.write_up import write_up
from tests.solver.cases import codes, design_in_steps, in_paper_mode
from tests.support.referee import run_referee, shared_targets

TARGETS = shared_targets() or {"missing": {}}
# The referee takes from half a minute to half an hour on the others. `benchmarks.targets` has all.
REFEREED = [
    "eulv-0",
    "eulv-as-published",
    "eulv-peak",
    "inverters/volt-var-trusted",
    "inverters/one-sky",
]
network_at = cache(read_network)


def load(shared, name):
    path = shared / "cases" / f"{name}.json"
    case = read_case(path)
    return path, network_at((path.parent / case.network.path).resolve()), case


@pytest.mark.parametrize("name", [name for name in TARGETS if name not in [*REFEREED, "n9-124"]])
def test_the_default_policy_has_its_range_and_no_ascent_passes_the_bounds(shared, name):
    _, network, case = load(shared, name)
    island = design_in_steps(network, case)
    extents = island.candidate.proof.extents
    found = audit(island.point, island.candidate.sets, np.random.default_rng(0))
    assert (found.low >= extents.low).all()
    assert (found.high <= extents.high).all()
    result, floors = write_up(island.point.customers, [island], []), TARGETS[name]["at_least"]
    assert (result.status, codes(result) - {"narrowed"}) == (TARGETS[name]["status"], set())
    assert result.summary.range_kw >= floors["range_kw"]
    assert result.summary.area_kva2 >= floors.get("area_kva2", 0)
    boxes_kw = sum(c.export_kw + c.import_kw for c in result.customers if c.cohort)
    assert boxes_kw >= floors.get("member_boxes_kw", 0)


@pytest.mark.parametrize("name", REFEREED)
def test_the_default_policy_meets_its_targets(shared, name, tmp_path):
    path, network, case = load(shared, name)
    result = design_envelopes(network, case)
    (tmp_path / "result.json").write_text(result.to_json())
    report = run_referee(shared, path, tmp_path / "result.json")
    assert report["secure"], report
    assert result.summary.ac.proved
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
