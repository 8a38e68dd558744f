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
from solver_core.formats.case import Case
from solver_core.formats.result import (
    AcExtremes,
    CohortEnvelope,
    CustomerEnvelope,
    Notice,
    Result,
    Status,
    Summary,
)
from solver_core.limits.operating_point import OperatingPoint
from solver_core.notices import some_of
from solver_core.proof.stress import Allowed
from solver_core.rounding import floor_to_watts
from solver_core.tightening.candidates import Candidate


@dataclass(frozen=True)
class IslandDesign:
    point: OperatingPoint
    candidate: Candidate
    allowed: Allowed
    solver: Solver

    @property
    def stress(self) -> str | None:
        """What idle breaks or, where the sets are idle alone, what it can't be shown to keep."""
        proof, stress = self.candidate.proof, self.allowed.stress
        if stress is not None:
            return self.point.monitored.describe(stress.quantity, stress.size)
        return None if proof is None or proof.holds else proof.failure(self.point, self.allowed)


def write_up(customers: Customers, islands: list[IslandDesign], notices: list[Notice]) -> Result:
    """The result, with `design_s` left at zero. `notices` are the network's own warnings."""
    sets = join_sets(customers, [(i.point.model.positions, i.candidate.sets) for i in islands])
    metrics, model = measure(customers, sets), islands[0].point.model
    fell_back = any(island.solver.fell_back_because for island in islands)
    by_id = {e.id: e for i in islands for e in _customer_envelopes(i.point, i.candidate)}
    return Result(
        status=status_of(islands),
        customers=[by_id[customers.ids[i]] for i in customers.case_order.tolist()],
        cohorts=_cohort_envelopes(customers, sets, metrics),
        summary=Summary(
            objective=sum(island.candidate.allocation.objective for island in islands),
            range_kw=round(metrics.range_kw, 3),
            area_kva2=round(metrics.area_kva2, 3),
            gini_p=round(metrics.gini_p, 4),
            gini_area=round(metrics.gini_area, 4),
            engine="clarabel" if fell_back else islands[0].solver.engine,
            design_s=0.0,
            ac=_ac_extremes(islands),
        ),
        warnings=[
            *notices,
            *model.monitored.warnings,
            *(warning for island in islands for warning in _island_warnings(island)),
            *_firm_warnings(customers, sets),
        ],
    )


def status_of(islands: list[IslandDesign]) -> Status:
    if any(island.candidate.proof is None for island in islands):
        return "linear"
    return "stressed" if any(island.stress for island in islands) else "secure"


def case_warnings(case: Case) -> Iterator[Notice]:
    if not case.policy.gamma and any(c.load_error_kw or c.load_error_kvar for c in case.customers):
        message = "the forecast states an error, but gamma is 0, so the envelopes allow for none"
        yield Notice(code="forecast_error_ignored", message=message)
    if case.rests_on_one_sky:
        policy = case.policy
        message = (
            f"the envelopes rest on one sky: they hold only while all but {policy.solar_dropouts} "
            f"of the solar-only roofs give at least {100 * (1 - policy.solar_spread):.0f} % of "
            "what the sunniest does for its size, or their limit"
        )
        yield Notice(code="one_sky", message=message)


def _ac_extremes(islands: list[IslandDesign]) -> AcExtremes | None:
    """The proved bounds, rounded outward."""
    bounds = []
    for island in islands:
        if (proof := island.candidate.proof) is None:
            return None
        extents, is_current = proof.extents, island.point.monitored.is_current
        voltages, loading = extents[island.point.low > 0], extents.high[is_current].max(initial=0)
        bounds.append([voltages.high.max(), -voltages.low.min(), loading])
    high_pu, low_pu, loading = np.ceil(np.max(bounds, axis=0) * 1e6) / 1e6
    return AcExtremes(v_max_pu=high_pu, v_min_pu=-low_pu, max_loading=loading, proved=True)


def _customer_envelopes(point: OperatingPoint, candidate: Candidate) -> list[CustomerEnvelope]:
    customers, sets = point.customers, candidate.sets
    monitored = point.monitored
    reasons = limiting_reasons(
        customers, monitored, candidate.constraints, candidate.allocation, sets
    )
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
    candidate, stress, solver = island.candidate, island.stress, island.solver
    if stress is not None:
        message = (
            "the fixed load alone, with any forecast error, source band and volt-var, breaks a "
            f"limit ({stress}); the envelopes make it no worse"
        )
        yield Notice(code="stressed", message=message)
    if candidate.scale < 1:
        message = (
            f"the sets could be proved only once shrunk to {100 * candidate.scale:.0f} % of their "
            "size, so they may give away range"
        )
        yield Notice(code="shrunk", message=message)
    declared, narrowed = island.point.customers.sides, candidate.customers.sides
    if candidate.scale == 1 and (narrowed < declared).any():
        message = (
            f"{np.count_nonzero((narrowed < declared).reshape(2, -1, 2).any(axis=(0, 2)))} members "
            "of cohorts are held below their capability, which leaves more of the headroom to use"
        )
        yield Notice(code="narrowed", message=message)
    if solver.fell_back_because:
        message = f"the structured engine failed ({solver.fell_back_because}), so Clarabel was used"
        yield Notice(code="engine_fallback", message=message)
