"""Writing finished sets as a result, with the warnings that go with them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from solver_core.allocation.engines import Solver
from solver_core.customers import EXPORT, IMPORT, MAX_NAMED, Customers
from solver_core.envelopes.joining import join_sets
from solver_core.envelopes.metrics import Metrics, measure
from solver_core.envelopes.reasons import limiting_reasons
from solver_core.envelopes.sets import Sets
from solver_core.formats.result import (
    AcExtremes,
    CohortEnvelope,
    CustomerEnvelope,
    Notice,
    Result,
    Status,
    Summary,
)
from solver_core.limits.interval import Interval
from solver_core.notices import some_of
from solver_core.rounding import floor_to_watts
from solver_core.security.search import extremes
from solver_core.security.settle import Draft
from solver_core.security.stress import Stress


@dataclass(frozen=True)
class IslandDesign:
    interval: Interval
    draft: Draft
    stress: Stress | None
    solver: Solver


def write_up(customers: Customers, islands: list[IslandDesign], notices: list[Notice]) -> Result:
    """The result, with `design_s` left at zero. `notices` are the network's own warnings."""
    sets = join_sets(customers, [(i.interval.flow.model.positions, i.draft.sets) for i in islands])
    metrics, model = measure(customers, sets), islands[0].interval.flow.model
    ac = _ac_extremes(islands)
    checked: Status = "stressed" if any(island.stress for island in islands) else "secure"
    fell_back = any(island.solver.fell_back_because for island in islands)
    by_id = {e.id: e for i in islands for e in _customer_envelopes(i.interval, i.draft)}
    return Result(
        status=checked if ac else "linear",
        customers=[by_id[customers.ids[i]] for i in customers.case_order.tolist()],
        cohorts=_cohort_envelopes(customers, sets, metrics),
        summary=Summary(
            objective=sum(island.draft.allocation.objective for island in islands),
            range_kw=round(metrics.range_kw, 3),
            area_kva2=round(metrics.area_kva2, 3),
            gini_p=round(metrics.gini_p, 4),
            gini_area=round(metrics.gini_area, 4),
            engine="clarabel" if fell_back else islands[0].solver.engine,
            design_s=0.0,
            ac=ac,
        ),
        warnings=[
            *notices,
            *model.signals.warnings,
            *(warning for island in islands for warning in _island_warnings(island)),
            *_firm_warnings(customers, sets),
        ],
    )


def _ac_extremes(islands: list[IslandDesign]) -> AcExtremes | None:
    found = [extremes(i.interval, i.draft.findings.probes) for i in islands if i.draft.findings]
    if not found:
        return None
    high_pu, low_pu, loading = np.round(found, 6).T
    return AcExtremes(v_max_pu=high_pu.max(), v_min_pu=low_pu.min(), max_loading=loading.max())


def _customer_envelopes(interval: Interval, draft: Draft) -> list[CustomerEnvelope]:
    customers, sets = interval.customers, draft.sets
    signals = interval.flow.model.signals
    reasons = limiting_reasons(customers, signals, draft.rows, draft.allocation, sets)
    cohort_of = {i: name for name, members in customers.cohorts.items() for i in members.tolist()}
    limit_kw, setpoint_kvar = sets.limit_kw.tolist(), sets.setpoint_kvar.tolist()
    site_kw = floor_to_watts(sets.limit_kw + np.outer([1, -1], customers.fixed_kva.real)).tolist()
    return [
        CustomerEnvelope(
            id=customers.ids[i],
            cohort=cohort_of.get(i),
            export_kw=limit_kw[EXPORT][i],
            import_kw=limit_kw[IMPORT][i],
            q_setpoint_kvar=setpoint_kvar[i],
            site_export_kw=site_kw[EXPORT][i],
            site_import_kw=site_kw[IMPORT][i],
            polygon=None
            if i in cohort_of
            else [(c.real + 0.0, c.imag + 0.0) for c in sets.polygons.outline(i).tolist()],
            export_limited_by=reasons[EXPORT][i],
            import_limited_by=reasons[IMPORT][i],
        )
        for i in range(len(customers.ids))
    ]


def _cohort_envelopes(customers: Customers, sets: Sets, metrics: Metrics) -> list[CohortEnvelope]:
    envelopes = []
    for name, polytope in sets.polytopes.items():
        # The boxes lie inside, so their sums hold where the totals' last digits fall short.
        boxes_kw = sets.limit_kw[:, polytope.members].sum(axis=1)
        total_kw = floor_to_watts(np.maximum(metrics.cohort_kw[name], boxes_kw))
        envelopes.append(
            CohortEnvelope(
                id=name,
                members=[customers.ids[i] for i in polytope.members],
                export_kw=total_kw[EXPORT],
                import_kw=total_kw[IMPORT],
                halfspaces=polytope.to_halfspaces(),
            )
        )
    return envelopes


def _firm_warnings(customers: Customers, sets: Sets) -> Iterator[Notice]:
    for side, direction in ((EXPORT, "export"), (IMPORT, "import")):
        short = np.flatnonzero(sets.limit_kw[side] < customers.firm_kw[side] - 1e-9)
        if len(short):
            names = some_of((customers.ids[i] for i in short), MAX_NAMED)
            message = f"the network has no room for the firm {direction} of {names}"
            yield Notice(code="firm_not_met", message=message)


def _island_warnings(island: IslandDesign) -> Iterator[Notice]:
    draft, stress, solver = island.draft, island.stress, island.solver
    signals = island.interval.flow.model.signals
    if stress is not None:
        name = signals.names[stress.signal]
        worst = (
            f"{name} carries {100 * stress.size:.1f} % of its rating"
            if signals.is_current[stress.signal]
            else f"node {name} is at {stress.size:.4f} pu"
        )
        message = f"the fixed load alone breaks a limit ({worst}); the envelopes make it no worse"
        yield Notice(code="stressed", message=message)
    if draft.scale < 1:
        message = (
            f"tightening didn't settle, so the sets were shrunk to {100 * draft.scale:.0f} % of "
            "their size; the result is secure but may give away range"
        )
        yield Notice(code="shrunk", message=message)
    if draft.members_scale < 1:
        message = (
            f"cohorts' members are held to {100 * draft.members_scale:.0f} % of their capability "
            "above the firm amounts, so that those fit beside the AC margins"
        )
        yield Notice(code="narrowed", message=message)
    if solver.fell_back_because:
        message = f"the structured engine failed ({solver.fell_back_because}), so Clarabel was used"
        yield Notice(code="engine_fallback", message=message)
