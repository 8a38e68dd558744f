"""The paper's settings P1 to P4 in both modes, and three baselines, all audited with AC."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from solver_core.arrays import Complexes, Indices, Reals
from solver_core.envelopes.metrics import measure
from solver_core.envelopes.sets import Sets
from solver_core.formats.case import Case
from solver_core.limits.operating_point import OperatingPoint
from solver_core.studies import baselines
from solver_core.studies.ascent import Audit, audit
from solver_core.studies.tables import Row, Tables
from solver_core.studies.variants import Mode, with_cohort, with_sigma
from solver_core.studies.workbench import Workbench

PAPER_SIGMA = 0.35  # Of the paper's P2 to P4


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
            point, sets = method.make()
            design_s = time.perf_counter() - started_s
            found = audit(point, sets, bench.sampling_rng())
            metrics = measure(point.customers, sets)
            label = {"method": method.name, "mode": method.mode}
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
                ("", [summary | _violations(point, found)]),
                ("nodes", _node_rows(point, found)),
                ("branches", _branch_rows(point, found)),
                ("polygons", _polygon_rows(point, sets)),
                ("regions", _corner_rows(metrics.outline)),
            ):
                tables[name] += [label | row for row in rows]
    return tables


def _paper_settings(bench: Workbench) -> list[_Method]:
    def make(case: Case, mode: Mode) -> tuple[OperatingPoint, Sets]:
        design = bench.design(case, mode)
        return design.point, design.candidate.sets

    methods = []
    for number, size in enumerate([0, 0, *bench.cohort_sizes(2)], 1):
        sigma = 0.0 if number == 1 else PAPER_SIGMA
        case = with_sigma(with_cohort(bench.case, bench.grouping(size)), sigma)
        for mode in bench.options.modes:
            methods.append(_Method(f"P{number}", mode, size, sigma, partial(make, case, mode)))
    return methods


def _baselines(bench: Workbench) -> list[_Method]:
    def make(rule: Callable[[OperatingPoint], Sets]) -> tuple[OperatingPoint, Sets]:
        point = bench.operating_point(with_cohort(bench.case, []))
        return point, rule(point)

    rules: dict[str, Callable[[OperatingPoint], Sets]] = {
        "equal_secure": lambda point: baselines.equal_secure(point, bench.sampling_rng()),
        "equal_all_at_once": baselines.equal_all_at_once,
        "split_rows": baselines.split_constraints,
    }
    return [_Method(name, "baseline", 0, None, partial(make, rule)) for name, rule in rules.items()]


def _beyond(found: Audit) -> tuple[Reals, Reals]:
    """(quantities,) how far each goes over what is allowed, and how far under."""
    over, under = found.high - found.allowed.high, found.allowed.low - found.low
    return np.maximum(over, 0), np.maximum(under, 0)


def _limited(point: OperatingPoint) -> tuple[Indices, Indices]:
    """The voltages that have limits, and the currents."""
    is_limited, is_current = point.monitored.is_limited, point.monitored.is_current
    return np.flatnonzero(is_limited & ~is_current), np.flatnonzero(is_current)


def _listed(point: OperatingPoint, found: Audit, quantities: Indices) -> list[int]:
    """The principal ones, and any other that the summary's figures come from."""
    if not len(quantities):
        return []
    extremes = [quantities[each[quantities].argmax()] for each in (found.high, *_beyond(found))]
    chosen = np.union1d(point.model.interpolation.principal, extremes)
    return [int(quantity) for quantity in np.intersect1d(quantities, chosen)]


def _node_rows(point: OperatingPoint, found: Audit) -> list[Row]:
    over, under = _beyond(found)
    return [
        {
            "node": point.monitored.name(voltage),
            "v_max_pu": found.high[voltage],
            "v_min_pu": found.low[voltage],
            "over_voltage_pu": over[voltage],
            "under_voltage_pu": under[voltage],
        }
        for voltage in _listed(point, found, _limited(point)[0])
    ]


def _branch_rows(point: OperatingPoint, found: Audit) -> list[Row]:
    """Each listed line or transformer, by the worst of all its conductors."""
    currents, over, name_of = _limited(point)[1], _beyond(found)[0], point.monitored.name
    worst: dict[str, Row] = {
        name: {"branch": name, "max_loading": 0.0, "overload": 0.0}
        for name in map(name_of, _listed(point, found, currents))
    }
    for current in currents.tolist():
        if row := worst.get(name_of(current)):
            row["max_loading"] = max(row["max_loading"], found.high[current])
            row["overload"] = max(row["overload"], over[current])
    return list(worst.values())


def _violations(point: OperatingPoint, found: Audit) -> Row:
    """Over every node and conductor, listed or not."""
    (voltages, currents), (over, under) = _limited(point), _beyond(found)
    overloaded = currents[over[currents] > 0].tolist()
    return {
        "over_voltage_pu": over[voltages].max(initial=0),
        "under_voltage_pu": under[voltages].max(initial=0),
        "max_loading": found.high[currents].max() if len(currents) else None,
        "nodes_broken": int(np.count_nonzero(found.excess[voltages] > 0)),
        "branches_broken": len(set(map(point.monitored.name, overloaded))),
        "unsolved_points": found.unsolved_points,
    }


def _polygon_rows(point: OperatingPoint, sets: Sets) -> list[Row]:
    customers = point.customers
    return [
        {"customer": customers.ids[i]} | corner
        for i in customers.independent.tolist()
        if customers.max_kw[:, i].any()
        for corner in _corner_rows(sets.polygons.outline(i))
    ]


def _corner_rows(outline: Complexes) -> list[Row]:
    corners = dict.fromkeys(outline.round(6).tolist())
    return [{"p_kw": corner.real, "q_kvar": corner.imag} for corner in corners]
