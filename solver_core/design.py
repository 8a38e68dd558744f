"""One interval's design, step by step."""

import time
from typing import get_args

from solver_core.allocation.working_set import Allocator
from solver_core.errors import Fault, InputError
from solver_core.formats.case import Case
from solver_core.formats.result import Engine, Result
from solver_core.kernels import one_blas_thread
from solver_core.limits.interval import open_interval
from solver_core.limits.rows import landmark_rows
from solver_core.network.model import Network
from solver_core.network.ports import PortModel, factorise
from solver_core.security.settle import HeadStart, draft, settle
from solver_core.security.stress import find_stress
from solver_core.write_up import write_up


def design_envelopes(network: Network, case: Case, engine: Engine = "structured") -> Result:
    """Design one interval from nothing. Raises `InputError` or `DesignError`."""
    return Designer(network).design(case, engine)


class Designer:
    """Designs one network's intervals, each with a head start from the last. Not thread-safe."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._model: PortModel | None = None
        self._last: tuple[Case, Engine, Result, HeadStart] | None = None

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

    def _design(self, case: Case, engine: Engine) -> Result:
        last, self._last = self._last, None  # a design that fails leaves nothing behind
        if self._model is None or not self._model.suits(case.network):
            self._model, last = factorise(self._network, case.network), None
        head_start = HeadStart(Allocator(engine))
        if last is not None:
            last_case, last_engine, result, carried = last
            if (last_case, last_engine) == (case, engine):
                self._last = last
                return result
            if last_case.policy == case.policy and last_engine == result.summary.engine == engine:
                head_start = carried

        interval = open_interval(self._network, self._model, case)
        rows = landmark_rows(interval)
        stress = find_stress(interval, rows)
        finished = (settle if case.policy.ac_secure else draft)(interval, rows, head_start)
        solver, notices = head_start.allocator.solver, self._network.report.warnings
        result = write_up(interval, finished, stress, solver, notices)
        self._last = case, engine, result, head_start
        return result
