"""The work that can be done side by side, and the processes that do it."""

import copy
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from solver_core.arrays import Flags, Reals
from solver_core.backtest.homes import Powers
from solver_core.backtest.outlook import Outlook, interval_case
from solver_core.backtest.scoring import Excess, Scorer
from solver_core.backtest.static import linear_limit_kw, proved_limit_kw
from solver_core.design import Designer
from solver_core.errors import DesignError
from solver_core.formats.case import Case, Policy
from solver_core.formats.result import LimitedBy, Status
from solver_core.kernels import one_blas_thread
from solver_core.limits.operating_point import operating_point
from solver_core.network.model import Network
from solver_core.network.ports import factorise

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Designed:
    limit_kw: Reals  # (2, customers)
    limited_by: list[list[LimitedBy]]  # [direction][customer]
    status: Status
    design_s: float
    linear_static_kw: Reals  # (2,) the lower it is, the harder the interval for a static limit


class Worker:
    """No answer depends on what it was asked before, so none depends on which process gave it."""

    def __init__(self, network: Network, case: Case, risk: float) -> None:
        self._network, self._case, self._risk = network, case, risk
        self._designer, self._model = Designer(network), factorise(network, case.network)
        self._scorer = Scorer(operating_point(network, self._model, case))

    def design(self, outlook: Outlook, policy: Policy | None = None) -> Designed | DesignError:
        try:
            case = self._case_for(outlook)
            if policy is not None:
                case = case.model_copy(update={"policy": policy})
            # A copy shares the factorisation, and takes its warm start away with it.
            result = copy.copy(self._designer).design(case)
        except DesignError as error:
            return error
        rows = result.customers
        return Designed(
            np.array([(row.site_export_kw, row.site_import_kw) for row in rows]).T,
            [[row.export_limited_by for row in rows], [row.import_limited_by for row in rows]],
            result.status,
            result.summary.design_s,
            linear_limit_kw(operating_point(self._network, self._model, case)),
        )

    def proved_static_kw(self, hardest: Sequence[Outlook], in_use: Flags) -> Reals:
        return proved_limit_kw(self._designer, [self._case_for(each) for each in hardest], in_use)

    def common_limit_kw(self, load_kw: Reals) -> Reals:
        return self._scorer.common_limit_kw(load_kw)

    def score(self, powers: Powers, limits_kw: list[Reals]) -> list[Excess]:
        return self._scorer.score(powers, limits_kw)

    def _case_for(self, outlook: Outlook) -> Case:
        case = interval_case(self._case, outlook)
        return self._designer.allow_for(case, outlook.samples_kw, self._risk)


class Workers:
    """With no pool, each task is done here, as it is submitted."""

    def __init__(self, own: Worker, pool: ProcessPoolExecutor | None) -> None:
        self._own, self._pool = own, pool

    def submit(
        self,
        task: Callable[Concatenate[Worker, Arguments], Answer],
        *arguments: Arguments.args,
        **named: Arguments.kwargs,
    ) -> Future[Answer]:
        if self._pool is not None:
            return self._pool.submit(_do, task, arguments, named)
        done: Future[Answer] = Future()
        done.set_result(task(self._own, *arguments, **named))
        return done


@contextmanager
def started_workers(network: Network, case: Case, risk: float, count: int) -> Iterator[Workers]:
    """Raises `InputError` if the case doesn't fit the network, before any process is started."""
    with one_blas_thread():
        own = Worker(network, case, risk)
        if count == 1:
            yield Workers(own, None)
            return
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(count, context, _start, (network, case, risk))
        try:
            yield Workers(own, pool)
        except BrokenProcessPool as error:
            message = "a process was stopped, perhaps for want of memory: try fewer processes"
            raise DesignError(message) from error
        finally:
            pool.shutdown(cancel_futures=True)


_in_this_process: list[Worker] = []


def _start(network: Network, case: Case, risk: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the work on Ctrl-C
    with one_blas_thread():
        _in_this_process.append(Worker(network, case, risk))


def _do(task: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    with one_blas_thread():
        return task(_in_this_process[0], *arguments, **named)
