"""The paper's settings P1 to P4 in both modes, and three baselines, all audited with AC."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from solver_core.arrays import Complexes
from solver_core.envelopes.metrics import measure
from solver_core.envelopes.sets import Sets
from solver_core.formats.case import Case
from solver_core.limits.operating_point import OperatingPoint
from solver_core.studies import baselines
from solver_core.studies.audit import Audit, audit
from solver_core.studies.tables import Row, Tables
from solver_core.studies.variants import Mode, with_cohort, with_sigma
from solver_core.studies.workbench import Workbench

PAPER_SIGMA = 0.35


@dataclass(frozen=True)
class _Method:
    name: str
    mode: str
    coordinated: int
    sigma: float | None
    make: Callable[[], tuple[OperatingPoint, Sets]]


def run(bench: Workbench) -> Tables:
    tables: Tables = {"": [], "nodes": [], "branches": [], "polygons": [], "regions": []}
    for method in bench.track([*_paper_settings(bench), *_baselines(bench)]):
        with bench.attempt(f"{method.name} ({method.mode})"):
            started_s = time.perf_counter()
            interval, sets = method.make()
            design_s = time.perf_counter() - started_s
            found = audit(interval, sets, bench.sampling_rng())
            metrics = measure(interval.customers, sets)
            label = {"method": method.name, "mode": method.mode}
            nodes, branches = _node_rows(interval, found), _branch_rows(interval, found)
            summary = {
                "coordinated": method.coordinated,
                "sigma": method.sigma,
                "design_s": design_s,
                "export_kw": metrics.outline.real.max(),
                "import_kw": -metrics.outline.real.min(),
                "range_kw": metrics.range_kw,
                "area_kva2": metrics.area_kva2,
                "gini_p": metrics.gini_p,
                "gini_area": metrics.gini_area,
            }
            for name, rows in (
                ("", [summary | _violations(nodes, branches, found)]),
                ("nodes", nodes),
                ("branches", branches),
                ("polygons", _polygon_rows(interval, sets)),
                ("regions", _corner_rows(metrics.outline)),
            ):
                tables[name] += [label | row for row in rows]
    return tables


def _paper_settings(bench: Workbench) -> list[_Method]:
    def make(case: Case, mode: Mode) -> tuple[OperatingPoint, Sets]:
        design = bench.design(case, mode)
        return design.interval, design.sets

    methods = []
    for number, size in enumerate([0, 0, *bench.cohort_sizes(2)], 1):
        sigma = 0.0 if number == 1 else PAPER_SIGMA
        case = with_sigma(with_cohort(bench.case, bench.grouping(size)), sigma)
        for mode in bench.options.modes:
            methods.append(_Method(f"P{number}", mode, size, sigma, partial(make, case, mode)))
    return methods


def _baselines(bench: Workbench) -> list[_Method]:
    def make(rule: Callable[[OperatingPoint], Sets]) -> tuple[OperatingPoint, Sets]:
        interval = bench.interval(with_cohort(bench.case, []))
        return interval, rule(interval)

    rules: dict[str, Callable[[OperatingPoint], Sets]] = {
        "equal_secure": lambda interval: baselines.equal_secure(interval, bench.sampling_rng()),
        "equal_all_at_once": baselines.equal_all_at_once,
        "split_rows": baselines.split_rows,
    }
    return [_Method(name, "baseline", 0, None, partial(make, rule)) for name, rule in rules.items()]


def _node_rows(interval: OperatingPoint, found: Audit) -> list[Row]:
    names, beyond = interval.flow.model.signals.names, np.maximum(found.excess, 0)
    highs = np.flatnonzero((found.sense > 0) & ~interval.is_current[found.signal])
    return [
        {
            "node": names[found.signal[high]],
            "v_max_pu": found.size[high],
            "v_min_pu": found.size[low],
            "over_voltage_pu": beyond[high],
            "under_voltage_pu": beyond[low],
        }
        for high, low in zip(highs, np.flatnonzero(found.sense < 0), strict=True)
    ]


def _branch_rows(interval: OperatingPoint, found: Audit) -> list[Row]:
    """Each line or transformer, by the worst of the merged conductors that go by its name."""
    names, worst = interval.flow.model.signals.names, dict[str, Row]()
    for limit in np.flatnonzero(interval.is_current[found.signal]):
        name = names[found.signal[limit]]
        row = worst.setdefault(name, {"branch": name, "max_loading": 0.0, "overload": 0.0})
        row["max_loading"] = max(row["max_loading"], found.size[limit])
        row["overload"] = max(row["overload"], found.excess[limit])
    return list(worst.values())


def _violations(nodes: list[Row], branches: list[Row], found: Audit) -> Row:
    return {
        "over_voltage_pu": max(row["over_voltage_pu"] for row in nodes),
        "under_voltage_pu": max(row["under_voltage_pu"] for row in nodes),
        "max_loading": max((row["max_loading"] for row in branches), default=None),
        "nodes_broken": sum(bool(n["over_voltage_pu"] or n["under_voltage_pu"]) for n in nodes),
        "branches_broken": sum(bool(row["overload"]) for row in branches),
        "unsolved_points": found.unsolved_points,
    }


def _polygon_rows(interval: OperatingPoint, sets: Sets) -> list[Row]:
    customers = interval.customers
    return [
        {"customer": customers.ids[i]} | corner
        for i in customers.independent.tolist()
        if customers.max_kw[:, i].any()
        for corner in _corner_rows(sets.polygons.outline(i))
    ]


def _corner_rows(outline: Complexes) -> list[Row]:
    corners = dict.fromkeys(outline.round(6).tolist())
    return [{"p_kw": corner.real, "q_kvar": corner.imag} for corner in corners]
