"""One interval's design, step by step."""

import time

import numpy as np
from threadpoolctl import ThreadpoolController

from solver_core.allocation.working_set import Allocator
from solver_core.customers import arrange_customers
from solver_core.envelopes.metrics import measure
from solver_core.formats.case import Case, NetworkSettings
from solver_core.formats.result import AcExtremes, Engine, Notice, Result, Status, Summary
from solver_core.limits.interval import Interval
from solver_core.limits.rows import limit_rows
from solver_core.network.model import Network
from solver_core.network.ports import PortModel, factorise
from solver_core.network.powerflow import PowerFlow
from solver_core.security.settle import draft, settle
from solver_core.security.stress import find_stress
from solver_core.write_up import cohort_envelopes, customer_envelopes, design_warnings

_THREAD_POOLS = ThreadpoolController()


def design_envelopes(network: Network, case: Case, engine: Engine = "structured") -> Result:
    """Design one interval from nothing. Raises `InputError` or `DesignError`."""
    return Designer(network).design(case, engine)


class Designer:
    """Designs one network's intervals, each with a head start from the last. Not thread-safe."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._model: tuple[object, PortModel] | None = None

    def design(self, case: Case, engine: Engine = "structured") -> Result:
        """Raises `InputError` or `DesignError`."""
        with _THREAD_POOLS.limit(limits=1, user_api="blas"):
            return self._design(case, engine)

    def _design(self, case: Case, engine: Engine) -> Result:
        started_s = time.perf_counter()
        customers = arrange_customers(self._network, case)
        model = self._port_model(case.network)
        interval = Interval(PowerFlow(model, case.network.source_pu), customers, case.policy)
        rows = limit_rows(interval, np.flatnonzero(model.signals.is_landmark))
        stress = find_stress(interval, rows)
        allocator = Allocator(engine)
        done = (settle if case.policy.ac_secure else draft)(interval, rows, allocator)
        metrics = measure(customers, done.sets)

        status: Status = "linear"
        extremes = None
        if done.findings is not None:
            status = "secure" if stress is None else "stressed"
            v_max_pu, v_min_pu, max_loading = done.findings.extremes.round(6)
            extremes = AcExtremes(v_max_pu=v_max_pu, v_min_pu=v_min_pu, max_loading=max_loading)
        warnings = [*self._network.report.warnings, *design_warnings(interval, done, stress)]
        if allocator.fell_back_because:
            message = f"the structured engine failed ({allocator.fell_back_because})"
            warnings.append(Notice(code="engine_fallback", message=message))
        return Result(
            status=status,
            customers=customer_envelopes(interval, done),
            cohorts=cohort_envelopes(customers, done, metrics),
            summary=Summary(
                objective=done.allocation.objective,
                range_kw=round(metrics.range_kw, 3),
                area_kva2=round(metrics.area_kva2, 3),
                gini_p=round(metrics.gini_p, 4),
                gini_area=round(metrics.gini_area, 4),
                engine="clarabel" if allocator.fell_back_because else engine,
                design_s=round(time.perf_counter() - started_s, 4),
                ac=extremes,
            ),
            warnings=warnings,
        )

    def _port_model(self, settings: NetworkSettings) -> PortModel:
        key = (settings.nominal_voltage_v, settings.line_ratings_a)
        if self._model is None or self._model[0] != key:
            self._model = key, factorise(self._network, settings)
        return self._model[1]
