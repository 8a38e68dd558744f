"""Writing finished sets as a result, with the warnings that go with them."""

from collections.abc import Iterator

import numpy as np

from solver_core.allocation.engines import Solver
from solver_core.arrays import Reals
from solver_core.customers import EXPORT, IMPORT, MAX_NAMED, Customers, floor_to_grid
from solver_core.envelopes.metrics import Metrics, measure
from solver_core.envelopes.polytope import Polytope
from solver_core.envelopes.reasons import limiting_reasons
from solver_core.formats.result import (
    AcExtremes,
    CohortEnvelope,
    CustomerEnvelope,
    Halfspaces,
    Notice,
    Result,
    Status,
    Summary,
)
from solver_core.limits.interval import Interval
from solver_core.readers.notices import some_of
from solver_core.security.search import extremes
from solver_core.security.settle import Draft
from solver_core.security.stress import Stress


def write_up(
    interval: Interval, draft: Draft, stress: Stress | None, solver: Solver, notices: list[Notice]
) -> Result:
    """The result, with `design_s` left at zero. `notices` are the network's own warnings."""
    metrics = measure(interval.customers, draft.sets)
    if interval.flow.model.settings.nominal_voltage_v is not None:
        notices = [notice for notice in notices if not notice.code.startswith("voltage_bases_")]
    status: Status = "linear"
    ac = None
    if draft.findings is not None:
        status = "secure" if stress is None else "stressed"
        v_max_pu, v_min_pu, max_loading = extremes(interval, draft.findings.probes).round(6)
        ac = AcExtremes(v_max_pu=v_max_pu, v_min_pu=v_min_pu, max_loading=max_loading)
    return Result(
        status=status,
        customers=_customer_envelopes(interval, draft),
        cohorts=_cohort_envelopes(interval.customers, draft, metrics),
        summary=Summary(
            objective=draft.allocation.objective,
            range_kw=round(metrics.range_kw, 3),
            area_kva2=round(metrics.area_kva2, 3),
            gini_p=round(metrics.gini_p, 4),
            gini_area=round(metrics.gini_area, 4),
            engine="clarabel" if solver.fell_back_because else solver.engine,
            design_s=0.0,
            ac=ac,
        ),
        warnings=[*notices, *_warnings(interval, draft, stress, solver)],
    )


def _customer_envelopes(interval: Interval, draft: Draft) -> list[CustomerEnvelope]:
    """In the case's order."""
    customers, sets = interval.customers, draft.sets
    signals = interval.flow.model.signals
    reasons = limiting_reasons(customers, signals, draft.rows, draft.allocation, sets)
    cohort_of = {i: name for name, members in customers.cohorts.items() for i in members.tolist()}
    limit_kw, setpoint_kvar = sets.limit_kw.tolist(), sets.setpoint_kvar.tolist()
    site_kw = floor_to_grid(sets.limit_kw + np.outer([1, -1], customers.fixed_kva.real)).tolist()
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
        for i in customers.case_order.tolist()
    ]


def _cohort_envelopes(customers: Customers, draft: Draft, metrics: Metrics) -> list[CohortEnvelope]:
    envelopes = []
    for name, polytope in draft.sets.polytopes.items():
        # The boxes lie inside, so their sums hold where the totals' last digits fall short.
        boxes_kw = draft.sets.limit_kw[:, polytope.members].sum(axis=1)
        total_kw = floor_to_grid(np.maximum(metrics.cohort_kw[name], boxes_kw))
        envelopes.append(
            CohortEnvelope(
                id=name,
                members=[customers.ids[i] for i in polytope.members],
                export_kw=total_kw[EXPORT],
                import_kw=total_kw[IMPORT],
                halfspaces=_halfspaces(polytope),
            )
        )
    return envelopes


def _halfspaces(polytope: Polytope) -> Halfspaces:
    axes = np.eye(polytope.normals.shape[1])
    normals: Reals = np.vstack([polytope.normals, axes, 0.0 - axes])
    return Halfspaces(
        a_p=normals[:, ::2].tolist(),
        a_q=normals[:, 1::2].tolist(),
        b=np.r_[polytope.bounds, polytope.sides.ravel()].tolist(),
    )


def _warnings(
    interval: Interval, draft: Draft, stress: Stress | None, solver: Solver
) -> Iterator[Notice]:
    customers, signals = interval.customers, interval.flow.model.signals
    yield from signals.warnings
    if stress is not None:
        name = signals.names[stress.signal]
        worst = (
            f"{name} carries {100 * stress.size:.1f} % of its rating"
            if signals.is_current[stress.signal]
            else f"node {name} is at {stress.size:.4f} pu"
        )
        message = f"the fixed load alone breaks a limit ({worst}); the envelopes make it no worse"
        yield Notice(code="stressed", message=message)
    for side, direction in ((EXPORT, "export"), (IMPORT, "import")):
        short = np.flatnonzero(draft.sets.limit_kw[side] < customers.firm_kw[side] - 1e-9)
        if len(short):
            names = some_of((customers.ids[i] for i in short), MAX_NAMED)
            message = f"the network has no room for the firm {direction} of {names}"
            yield Notice(code="firm_not_met", message=message)
    if draft.scale < 1:
        message = (
            f"tightening didn't settle, so every set was shrunk to {100 * draft.scale:.0f} % of "
            "its size; the result is secure but may give away range"
        )
        yield Notice(code="shrunk", message=message)
    if solver.fell_back_because:
        message = f"the structured engine failed ({solver.fell_back_because}), so Clarabel was used"
        yield Notice(code="engine_fallback", message=message)
