"""Taking jobs from the queue and seeing them through, under Celery or embedded alike."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from queue import LifoQueue

from app.jobs import steps
from app.jobs.calls import Failure
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.service import Service
from app.store import queue
from app.store.database import UNAVAILABLE
from app.store.queue import Lease

log = logging.getLogger(__name__)

# Renewing is also how a worker learns that its job was cancelled.
_LONGEST_RENEWAL_S = 5.0


class Worker:
    """Up to `concurrency` threads may call `drain` at once, each with a solver process."""

    def __init__(self, service: Service, concurrency: int = 1) -> None:
        self.stopping = threading.Event()
        self._service = service
        self._lease_duration = timedelta(seconds=service.settings.lease_s)
        self._solvers: LifoQueue[SolverProcess] = LifoQueue()  # the warmest is used first
        for _ in range(concurrency):
            self._solvers.put(SolverProcess(service.settings))

    def drain(self) -> None:
        """Work until no job is waiting, or until told to stop."""
        while not self.stopping.is_set() and (lease := self._claim()):
            solver = self._solvers.get()
            try:
                self._work(lease, solver)
            finally:
                self._solvers.put(solver)

    def close(self) -> None:
        while not self._solvers.empty():
            self._solvers.get().stop()

    def _claim(self) -> Lease | None:
        database, now = self._service.database, self._service.clock()
        with database.reading() as session:  # an idle worker shouldn't take SQLite's write lock
            if not queue.count_waiting(session, now, at_most=1):
                return None
        with database.writing() as session:
            return queue.claim(session, self._service.clock(), self._lease_duration)

    def _work(self, lease: Lease, solver: SolverProcess) -> None:
        about = {"feeder": lease.feeder_id, "job": lease.job_id, "attempt": lease.attempt}
        started = time.monotonic()
        if (call := steps.begin(self._service, lease)) is None:
            return
        try:
            outcome = solver.call(call, self._lease_keeper(lease))
        except SolverCrashedError as error:
            log.warning("%s", error, extra=about)
            with self._service.database.writing() as session:
                queue.renew(session, lease, until=None)
            return
        if outcome is None or not steps.finish(self._service, lease, outcome):
            log.info("job dropped: it was cancelled, or another worker has it", extra=about)
        elif isinstance(outcome, Failure):
            detail = {"error": outcome.as_one_notice().message, "traceback": outcome.traceback}
            log.warning("job failed", extra=about | detail)
        else:
            log.info("job done", extra=about | {"took_s": round(time.monotonic() - started, 3)})

    def _lease_keeper(self, lease: Lease) -> Callable[[], bool]:
        """A function that renews the lease when that is due, and says whether it still stands."""
        period_s = min(self._service.settings.lease_s / 3, _LONGEST_RENEWAL_S)
        due = time.monotonic() + period_s

        def keep() -> bool:
            nonlocal due
            if time.monotonic() < due:
                return True
            due = time.monotonic() + period_s
            try:
                with self._service.database.writing() as session:
                    return queue.renew(session, lease, self._service.clock() + self._lease_duration)
            except UNAVAILABLE:
                return True  # carry on: the lease is checked again before anything is recorded

        return keep
