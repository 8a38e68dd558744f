"""One interval's design, step by step."""

import time
from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from solver_core.allocation.working_set import Allocator
from solver_core.customers import Customers, arrange_customers
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import MAX_SCENARIOS, Case, Policy
from solver_core.formats.report import standing_warnings
from solver_core.formats.result import Engine, FirmCaps, Result, Verification
from solver_core.kernels import one_blas_thread
from solver_core.limits.allowance import checked_samples, load_scenarios, with_scenarios
from solver_core.limits.operating_point import OperatingPoint
from solver_core.network.model import Network
from solver_core.network.ports import PortModel, factorise_islands
from solver_core.proof.stress import allowed_magnitudes
from solver_core.tightening.candidates import linear_design
from solver_core.tightening.firm_caps import fitting_caps_kw, short_sides
from solver_core.tightening.rounds import proved_design
from solver_core.verification import by_proof, verify_islands
from solver_core.write_up import IslandDesign, case_warnings, write_up


def design_envelopes(network: Network, case: Case, engine: Engine = "structured") -> Result:
    """Design one interval's envelopes from nothing.

    Args:
        network: From `read_network`.
        case: The loads, capabilities and policy. It lists each of the network's customers once.
        engine: `structured`, or the slower reference `clarabel`. Both solve the same problem.

    Returns:
        Sets that are safe together. With `policy.ac_secure`, as by default, they are proved.

    Raises:
        InputError: The case doesn't fit the network.
        DesignError: The network can't carry the fixed load, or the problem couldn't be solved.
    """
    return Designer(network).design(case, engine)


class Designer:
    """Designs one network's intervals, each from a warm start. Not thread-safe.

    It keeps the network's factorisation and the last working set. Nothing that it keeps is
    trusted: every interval's own sets are proved.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._models: list[PortModel] = []
        self._last: _Last | None = None

    def design(self, case: Case, engine: Engine = "structured") -> Result:
        """As `design_envelopes`. A case that equals the last gets the last result."""
        if engine not in get_args(Engine):
            raise InputError(InputProblem("engine", f"must be {' or '.join(get_args(Engine))}"))
        started_s = time.perf_counter()
        with one_blas_thread():
            result = self._design(case, engine)
        summary = result.summary.model_copy(
            update={"design_s": round(time.perf_counter() - started_s, 5)}
        )
        return result.model_copy(update={"summary": summary})

    def verify(self, case: Case, result: Result) -> Verification:
        """Try to prove an earlier result's sets on this network, for a case that may have changed.

        Args:
            case: Gives the limits, the loads and the disturbances. A customer that the result
                lacks is taken at its firm amounts.
            result: Its rows for customers that the case lacks are ignored.

        Returns:
            Whether the sets are known to hold. Sets that only just hold may not be proved.

        Raises:
            InputError: The case doesn't fit the network.
        """
        with one_blas_thread():
            return verify_islands(self._network, self._models_for(case), case, result, by_proof)

    def allow_for(self, case: Case, samples_kw: ArrayLike, risk: float = 0.01) -> Case:
        """Give a case the load scenarios that keep its limits in all but `risk` of the samples.

        Args:
            case: Its capabilities decide which limits need a scenario. Its own are replaced.
            samples_kw: (samples, customers) loads that may happen together, in the case's order.
                Some hundreds are best. A customer whose column is NaN gets no scenario.
            risk: The share of intervals in which a limit may break, with devices at their worst.

        Returns:
            The case, with `scenario_load_kw` and `scenario_load_kvar`, ready to design or to store.

        Raises:
            InputError: The samples or the case don't fit, or the risk isn't between 0 and 0.5.
            DesignError: The network can't carry the forecast load.
        """
        samples_kw = checked_samples(case, samples_kw, risk)
        case = with_scenarios(case, np.empty((0, len(case.customers)), dtype=complex))
        everyone = arrange_customers(self._network, case)
        samples_kw = samples_kw[:, np.argsort(everyone.case_order)]
        loads_kva, count = np.tile(-everyone.fixed_kva, (MAX_SCENARIOS, 1)), 0
        with one_blas_thread():
            for model in self._models_for(case):
                point = OperatingPoint(model, everyone.part(model.positions), case)
                own_kva = load_scenarios(point, samples_kw[:, model.positions], risk)
                loads_kva[: len(own_kva), model.positions] = own_kva
                count = max(count, len(own_kva))
        return with_scenarios(case, loads_kva[:count, everyone.case_order])

    def _models_for(self, case: Case) -> list[PortModel]:
        if not self._models or not self._models[0].suits(case.network):
            settings = case.network.model_copy(deep=True)
            self._models, self._last = factorise_islands(self._network, settings), None
        return self._models

    def _design(self, case: Case, engine: Engine) -> Result:
        customers, models = arrange_customers(self._network, case), self._models_for(case)
        # The case is kept as text, which can't change with the caller's lists.
        text, last, self._last = case.model_dump_json(), self._last, None
        allocators = [Allocator(engine) for _ in models]
        if last is not None and last.engine == engine:
            if last.case_json == text:
                self._last = last
                return last.result
            if last.policy == case.policy and last.result.summary.engine == engine:
                allocators = last.allocators

        islands = [
            design_island(model, customers, case, allocator)
            for model, allocator in zip(models, allocators, strict=True)
        ]
        notices = [*standing_warnings(self._network.report, case.network), *case_warnings(case)]
        result = write_up(customers, islands, notices)
        if firm_caps := _firm_caps(islands, case, engine):
            summary = result.summary.model_copy(update={"firm_caps": firm_caps})
            result = result.model_copy(update={"summary": summary})
        self._last = _Last(text, case.policy, engine, result, allocators)
        return result


@dataclass(frozen=True)
class _Last:
    """What a design leaves for the next. One that fails leaves nothing."""

    case_json: str
    policy: Policy
    engine: Engine
    result: Result
    allocators: list[Allocator]


def _firm_caps(islands: list[IslandDesign], case: Case, engine: Engine) -> FirmCaps | None:
    short = [each for each in islands if short_sides(each.point.customers, each.candidate).any()]
    if not short:
        return None
    least_kw = np.full(2, np.inf)
    for each in short:
        caps_kw = fitting_caps_kw(each.point, each.allowed, each.candidate, case, engine)
        if caps_kw is None:
            return FirmCaps(found=False)
        least_kw = np.minimum(least_kw, caps_kw)
    export_kw, import_kw = (float(cap) if np.isfinite(cap) else None for cap in least_kw)
    return FirmCaps(found=True, export_kw=export_kw, import_kw=import_kw)


def design_island(
    model: PortModel, everyone: Customers, case: Case, allocator: Allocator
) -> IslandDesign:
    point = OperatingPoint(model, everyone.part(model.positions), case)
    allowed = allowed_magnitudes(point)
    if case.policy.ac_secure:
        candidate = proved_design(point, allowed, allocator)
    else:
        candidate = linear_design(point, allocator)
    return IslandDesign(point, candidate, allowed, allocator.solver)
