"""Running a study by name, and writing its files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from solver_core.errors import DesignError
from solver_core.formats.case import Case, Policy
from solver_core.kernels import one_blas_thread
from solver_core.network.model import Network
from solver_core.studies import compare, coordination, fairness, uncertainty
from solver_core.studies.pages import compare as compare_page
from solver_core.studies.pages import coordination as coordination_page
from solver_core.studies.pages import fairness as fairness_page
from solver_core.studies.pages import uncertainty as uncertainty_page
from solver_core.studies.pages.page import Page, render
from solver_core.studies.tables import Tables, write_csv
from solver_core.studies.variants import redrawn, with_policy
from solver_core.studies.workbench import Options, Progress, Workbench
from solver_core.write_up import case_warnings

MOST_FAILURES_NAMED = 5  # More would bury the findings


@dataclass(frozen=True)
class _Study:
    run: Callable[[Workbench], Tables]
    page: Callable[[Tables, Policy], Page]
    # How the paper draws the customers for its matching experiment.
    mixed_sizes: bool = True
    signed_loads: bool = False
    sweeps_gamma: bool = False


_STUDIES = {
    "coordination": _Study(coordination.run, coordination_page.page, mixed_sizes=False),
    "uncertainty": _Study(
        uncertainty.run, uncertainty_page.page, signed_loads=True, sweeps_gamma=True
    ),
    "fairness": _Study(fairness.run, fairness_page.page),
    "compare": _Study(compare.run, compare_page.page),
}
_NOTES = (
    "Default is the case's own policy. Paper mode keeps its limits and fairness but designs as "
    "the paper does, with no proof: it is not safe to publish.",
    "Range is the largest total export plus the largest total import. The published sets are the "
    "P-Q polygons and polytopes of a result. The residual polytope is the paper's measure in kW "
    "alone: all that the independent customers' boxes leave. It is never published or proved.",
    "The method and these experiments follow Coordinated Dynamic Operating Envelopes for "
    "Network-Admissible Flexibility at the Grid Edge, by Ali Jalilian, Deepjyoti Deka, "
    "Md. Umar Hashmi and Dirk Van Hertem.",
)


@dataclass(frozen=True)
class Outcome:
    name: str
    about: str
    tables: Tables  # the main one has the empty name
    page: Page
    warnings: list[str]


def run_study(
    name: str, network: Network, case: Case, options: Options, progress: Progress
) -> Outcome:
    """Raises `InputError`, or `DesignError` if not one design could be made."""
    study = _STUDIES[name]
    if options.redraw:
        rng = np.random.default_rng(options.seed)
        case = redrawn(case, rng, study.mixed_sizes, study.signed_loads)
    if study.sweeps_gamma:  # so the case's own, even if it is 0, calls for no warning
        case = with_policy(case, gamma=uncertainty.MOST_GAMMA)
    with one_blas_thread():
        bench = Workbench(network, case, options, progress)
        tables = study.run(bench)
    if not tables[""]:
        raise DesignError(f"every design failed. The first was {bench.failures[0]}")
    about = (
        f"{len(case.customers)} customers{' (redrawn)' if options.redraw else ''}, "
        f"{len(bench.flexible)} flexible; limits {case.policy.v_min_pu:g} to "
        f"{case.policy.v_max_pu:g} pu; seed {options.seed}"
    )
    return Outcome(name, about, tables, study.page(tables, case.policy), _warnings(bench))


def write_outcome(outcome: Outcome, case_name: str, folder: Path) -> list[Path]:
    """Files are named after the study, so one folder can hold all four. The report comes last."""
    paths = []
    for table, rows in outcome.tables.items():
        path = folder / f"{outcome.name}{'-' if table else ''}{table}.csv"
        if rows:
            write_csv(path, rows)
            paths.append(path)
        else:
            path.unlink(missing_ok=True)  # or an earlier run's would pass for this one's
    notes = [f"The figures are in {', '.join(path.name for path in paths)}.", *_NOTES]
    report = folder / f"{outcome.name}.html"
    html = render(outcome.page, f"{case_name}: {outcome.about}", outcome.warnings, notes)
    report.write_text(html, encoding="utf-8", errors="replace")
    return [*paths, report]


def _warnings(bench: Workbench) -> list[str]:
    warnings = [notice.message for notice in (*bench.warnings, *case_warnings(bench.case))]
    if bench.stressed_designs:
        warnings.append(
            f"in {bench.stressed_designs} of the designs the fixed load alone can break a limit, "
            "which the envelopes then only make no worse"
        )
    warnings += [f"left out {failure}" for failure in bench.failures[:MOST_FAILURES_NAMED]]
    if len(bench.failures) > MOST_FAILURES_NAMED:
        warnings.append(f"left out {len(bench.failures) - MOST_FAILURES_NAMED} more that failed")
    return warnings
