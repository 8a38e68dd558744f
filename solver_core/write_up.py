"""Writing finished sets as a result, with the warnings that go with them."""

from collections.abc import Iterator

import numpy as np

from solver_core.arrays import Reals
from solver_core.customers import EXPORT, IMPORT, Customers, floor_to_grid, name_some
from solver_core.envelopes.metrics import Metrics
from solver_core.envelopes.polytope import Polytope
from solver_core.envelopes.reasons import limiting_reasons
from solver_core.formats.result import CohortEnvelope, CustomerEnvelope, Halfspaces, Notice
from solver_core.limits.interval import Interval
from solver_core.security.settle import Draft
from solver_core.security.stress import Stress


def customer_envelopes(interval: Interval, draft: Draft) -> list[CustomerEnvelope]:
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


def cohort_envelopes(customers: Customers, draft: Draft, metrics: Metrics) -> list[CohortEnvelope]:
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


def design_warnings(interval: Interval, draft: Draft, stress: Stress | None) -> Iterator[Notice]:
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
            names = name_some([customers.ids[i] for i in short])
            message = f"the network has no room for the firm {direction} of {names}"
            yield Notice(code="firm_not_met", message=message)
    if draft.scale < 1:
        message = (
            f"tightening didn't settle, so every set was shrunk to {100 * draft.scale:.0f} % of "
            "its size; the result is secure but may give away range"
        )
        yield Notice(code="shrunk", message=message)
