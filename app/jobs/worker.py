"""Taking jobs from the queue and seeing them through, under Celery or embedded alike."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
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
# A turn with one run ends at whichever of these comes first.
_TURN_S = 10.0
_TURN_JOBS = 24


@dataclass
class _Turn:
    """A stay with one run, which lets the solver keep its head start."""

    run_id: str | None
    is_what_if: bool = False
    jobs: int = 0
    started: float = field(default_factory=time.monotonic)

    def run_to_continue(self) -> str | None:
        is_over = self.jobs >= _TURN_JOBS or time.monotonic() > self.started + _TURN_S
        return None if is_over else self.run_id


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
        solver = self._solvers.get()
        try:
            turn = _Turn(None)
            while lease := self._claim(turn):
                if lease.run_id != turn.run_to_continue():
                    turn = _Turn(lease.run_id, is_what_if=lease.deadline is None)
                turn.jobs += 1
                self._work(lease, solver)
        finally:
            self._solvers.put(solver)

    def close(self) -> None:
        while not self._solvers.empty():
            self._solvers.get().stop()

    def _claim(self, turn: _Turn) -> Lease | None:
        service = self._service
        if self.stopping.is_set():
            return None
        with service.database.reading() as session:  # an idle worker mustn't lock SQLite
            if not queue.count_waiting(session, service.clock(), at_most=1):
                return None
        with steps.transaction(service) as session:
            return queue.claim(
                session,
                service.clock(),
                self._lease_duration,
                turn.run_to_continue(),
                what_ifs_turn=not turn.is_what_if,
            )

    def _work(self, lease: Lease, solver: SolverProcess) -> None:
        about: dict[str, object] = {
            "feeder": lease.feeder_id,
            "run_id": lease.run_id,
            "job": lease.job_id,
            "attempt": lease.attempt,
        }
        started = time.monotonic()
        if (call := steps.begin(self._service, lease)) is None:
            return
        try:
            outcome = solver.call(call, self._lease_keeper(lease))
        except SolverCrashedError as error:
            log.warning("%s", error, extra=about)
            with steps.transaction(self._service) as session:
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
                with steps.transaction(self._service) as session:
                    return queue.renew(session, lease, self._service.clock() + self._lease_duration)
            except UNAVAILABLE:
                return True  # carry on: the lease is checked again before anything is recorded

        return keep
