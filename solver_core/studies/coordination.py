"""Range and time against the number of customers coordinated, over random groupings."""

from solver_core.formats.case import MAX_COHORT_SIZE
from solver_core.studies.columns import add_gains, range_columns
from solver_core.studies.residual import residual_sets
from solver_core.studies.tables import Tables
from solver_core.studies.variants import with_cohort
from solver_core.studies.workbench import Workbench

SIZE_STEPS = 10  # Speed. Tenths show the curve's shape


def run(bench: Workbench) -> Tables:
    steps = [(mode, *grouping) for grouping in _groupings(bench) for mode in bench.options.modes]
    rows = []
    for mode, number, members in bench.track(steps):
        with bench.attempt(f"{mode} mode, {len(members)} coordinated, grouping {number}"):
            design = bench.design(with_cohort(bench.case, members), mode)
            setting = {"mode": mode, "coordinated": len(members), "grouping": number}
            rows.append(setting | range_columns(design, residual_sets(design)))
    add_gains(rows, ("mode",), coordinated=0)
    return {"": sorted(rows, key=lambda row: (row["coordinated"], row["grouping"]))}


def _groupings(bench: Workbench) -> list[tuple[int, list[str]]]:
    """Nobody, one customer, then tenths of the flexible customers. None is designed twice."""
    most = min(len(bench.flexible), MAX_COHORT_SIZE)
    sizes = sorted({1, *(most * step // SIZE_STEPS for step in range(SIZE_STEPS + 1))})
    groupings: dict[frozenset[str], tuple[int, list[str]]] = {}
    # Every size in turn, so that the progress bar's pace is even.
    for number in range(bench.options.groupings):
        for size in sizes:
            members = bench.grouping(size, number)
            groupings.setdefault(frozenset(members), (number + 1, members))
    return list(groupings.values())
