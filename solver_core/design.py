"""One interval's design, step by step."""

import time
from typing import cast, get_args

from solver_core.allocation.working_set import Allocator
from solver_core.customers import Customers, arrange_customers
from solver_core.envelopes.published import published_sets
from solver_core.errors import DesignError, Fault, InputError
from solver_core.formats.case import Case
from solver_core.formats.report import standing_warnings
from solver_core.formats.result import Engine, Result, Status, Verification
from solver_core.kernels import one_blas_thread
from solver_core.limits.interval import Interval
from solver_core.limits.rows import landmark_rows
from solver_core.network.model import Network
from solver_core.network.ports import PortModel, factorise_islands
from solver_core.network.powerflow import PowerFlow
from solver_core.security.narrowing import settle_around_firm
from solver_core.security.search import broken_limit
from solver_core.security.settle import HeadStart, draft
from solver_core.security.stress import find_stress
from solver_core.write_up import IslandDesign, write_up


def design_envelopes(network: Network, case: Case, engine: Engine = "structured") -> Result:
    """Design one interval from nothing. Raises `InputError` or `DesignError`."""
    return Designer(network).design(case, engine)


class Designer:
    """Designs one network's intervals, each with a head start from the last. Not thread-safe."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._models: list[PortModel] = []
        self._last: tuple[Case, Engine, Result, list[HeadStart]] | None = None

    def design(self, case: Case, engine: Engine = "structured") -> Result:
        """Raises `InputError` or `DesignError`."""
        if engine not in get_args(Engine):
            raise InputError(Fault("engine", f"must be {' or '.join(get_args(Engine))}"))
        started_s = time.perf_counter()
        with one_blas_thread():
            result = self._design(case, engine)
        summary = result.summary.model_copy(
            update={"design_s": round(time.perf_counter() - started_s, 5)}
        )
        return result.model_copy(update={"summary": summary})

    def verify(self, case: Case, result: Result) -> Verification:
        """Check a result's sets against this network, and the case's limits and loads.

        Rows of customers that the case lacks are ignored, and customers that the result lacks are
        taken at their firm amounts. Raises `InputError` if the case doesn't fit the network.
        """
        everyone, status = arrange_customers(self._network, case), cast(Status, "secure")
        if not self._models or not self._models[0].suits(case.network):
            self._models, self._last = factorise_islands(self._network, case.network), None
        for model in self._models:
            customers = everyone.part(model.positions)
            sets = published_sets(customers, result)
            try:
                with one_blas_thread():
                    flow = PowerFlow(model, case.network.source_pu)
                    interval = Interval(flow, sets.as_capability(customers), case.policy)
                    reason = broken_limit(interval, sets)
                    status = (
                        "stressed" if find_stress(interval, landmark_rows(interval)) else status
                    )
            except DesignError as error:
                reason = str(error)
            if reason:
                return Verification(holds=False, reason=reason)
        return Verification(holds=True, status=status)

    def _design(self, case: Case, engine: Engine) -> Result:
        last, self._last = self._last, None  # a design that fails leaves nothing behind
        # What is kept for the next design must not change with the caller's lists.
        own = {"customers": list(case.customers), "network": case.network.model_copy(deep=True)}
        case = case.model_copy(update=own)
        customers = arrange_customers(self._network, case)
        if not self._models or not self._models[0].suits(case.network):
            self._models, last = factorise_islands(self._network, case.network), None
        head_starts = [HeadStart(Allocator(engine)) for _ in self._models]
        if last is not None:
            last_case, last_engine, result, carried = last
            if (last_case, last_engine) == (case, engine):
                self._last = last
                return result
            if last_case.policy == case.policy and last_engine == result.summary.engine == engine:
                head_starts = carried

        islands = [
            design_island(model, customers, case, head_start)
            for model, head_start in zip(self._models, head_starts, strict=True)
        ]
        result = write_up(customers, islands, standing_warnings(self._network.report, case.network))
        self._last = case, engine, result, head_starts
        return result


def design_island(
    model: PortModel, everyone: Customers, case: Case, head_start: HeadStart
) -> IslandDesign:
    flow = PowerFlow(model, case.network.source_pu)
    interval = Interval(flow, everyone.part(model.positions), case.policy)
    rows = landmark_rows(interval)
    stress = find_stress(interval, rows)
    finished = (settle_around_firm if case.policy.ac_secure else draft)(interval, rows, head_start)
    return IslandDesign(interval, finished, stress, head_start.allocator.solver)
