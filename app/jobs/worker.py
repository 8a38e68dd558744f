"""Taking jobs from the queue and seeing them through, under Celery or embedded alike."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from queue import LifoQueue

from app.errors import BusyError
from app.jobs import steps
from app.jobs.calls import Failure, Outcome
from app.jobs.postponed import RETRY_PAUSE_S, Postponed, about, hand_back, keep_lease
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.service import Service
from app.store import queue
from app.store.database import TEMPORARY
from app.store.queue import Lease
from app.store.timeouts import waiting_at_most

log = logging.getLogger(__name__)

# Renewing is also how a worker learns that its job was cancelled.
_LONGEST_RENEWAL_S = 5.0
# After this long a wait for a feeder's lock, a worker turns to other feeders.
_LOCK_WAIT_S = 0.5
# A turn ends after this many jobs, or after `queue.TURN`.
_TURN_JOBS = 24


@dataclass
class _Turn:
    """A stay with the what-ifs, or with the work that has deadlines. Each gets half of the time.

    It keeps to one run while it can, which lets the solver start each design from the one before.
    """

    started: datetime
    is_for_what_ifs: bool = True
    run_id: str | None = None
    jobs: int = 0

    def is_over(self, now: datetime) -> bool:
        return self.jobs >= _TURN_JOBS or now > self.started + queue.TURN


class Worker:
    """Up to `concurrency` threads may call `drain` at once, each with a solver process."""

    def __init__(self, service: Service, concurrency: int = 1) -> None:
        self.stopping = threading.Event()
        self._service = service
        self._postponed = Postponed(service)
        self._time_per_job = queue.TURN
        self._solvers: LifoQueue[SolverProcess] = LifoQueue()  # the warmest is used first
        for _ in range(concurrency):
            self._solvers.put(SolverProcess(service.settings))

    def drain(self, imports_of: str | None = None) -> None:
        """Work until no job can be taken and every outcome is recorded, or until told to stop.

        `leeway onboard` takes only the imports of the feeder that it is waiting for.
        """
        solver = self._solvers.get()
        try:
            with waiting_at_most(_LOCK_WAIT_S):
                self._take_jobs(solver, imports_of)
                while self._postponed and not self.stopping.wait(RETRY_PAUSE_S):
                    self._take_jobs(solver, imports_of)
        finally:
            self._solvers.put(solver)

    def close(self) -> None:
        with waiting_at_most(_LOCK_WAIT_S):
            self._postponed.close()
        while not self._solvers.empty():
            self._solvers.get().stop()

    def _take_jobs(self, solver: SolverProcess, imports_of: str | None) -> None:
        clock = self._service.clock
        turn = _Turn(clock())
        while lease := self._claim(turn, imports_of):
            started = clock()
            if (lease.deadline is None) != turn.is_for_what_ifs:
                turn = _Turn(started, not turn.is_for_what_ifs)
            turn.run_id, turn.jobs = lease.run_id, turn.jobs + 1
            self._work(lease, solver)
            self._time_per_job = max(queue.TURN, clock() - started)
            if turn.is_over(clock()):
                turn = _Turn(clock(), not turn.is_for_what_ifs)

    def _claim(self, turn: _Turn, imports_of: str | None) -> Lease | None:
        service = self._service
        self._postponed.retry()
        if self.stopping.is_set():
            return None
        try:
            with service.database.reading() as session:  # an idle worker mustn't lock SQLite
                if not queue.count_waiting(session, service.clock(), at_most=1):
                    return None
            with service.database.writing() as session:
                return queue.claim(
                    session,
                    service.clock(),
                    timedelta(seconds=service.settings.lease_s),
                    turn.run_id,
                    what_ifs_turn=turn.is_for_what_ifs,
                    time_per_job=self._time_per_job,
                    avoiding=self._postponed.locked_feeders(),
                    imports_of=imports_of,
                )
        except TEMPORARY as error:
            if self._postponed or isinstance(error, BusyError):
                return None
            raise

    def _work(self, lease: Lease, solver: SolverProcess) -> None:
        service, started = self._service, time.monotonic()
        try:
            call = steps.begin(service, lease)
        except BusyError:
            log.info("job handed back: its feeder is locked", extra=about(lease))
            self._postponed.avoid(lease.feeder_id)
            self._postponed.do_or_postpone(lease, partial(hand_back, service, lease))
            return
        if call is None:
            return
        try:
            outcome = solver.call(call, self._lease_keeper(lease))
        except SolverCrashedError as error:
            log.warning("%s", error, extra=about(lease))
            self._postponed.do_or_postpone(lease, partial(self._end_attempt, lease))
        else:
            self._postponed.do_or_postpone(lease, partial(self._finish, lease, outcome, started))

    def _end_attempt(self, lease: Lease) -> None:
        with self._service.database.writing() as session:
            queue.renew(session, lease, until=None)

    def _finish(self, lease: Lease, outcome: Outcome | None, started: float) -> None:
        if outcome is None or not steps.finish(self._service, lease, outcome):
            log.info("job dropped: it was cancelled, or another worker has it", extra=about(lease))
        elif isinstance(outcome, Failure):
            detail = {"error": outcome.as_one_notice().message, "traceback": outcome.traceback}
            log.warning("job failed", extra=about(lease) | detail)
        else:
            took_s = round(time.monotonic() - started, 3)
            log.info("job done", extra=about(lease) | {"took_s": took_s})

    def _lease_keeper(self, lease: Lease) -> Callable[[], bool]:
        """A function that renews the lease when that is due, and says whether it still stands."""
        period_s = min(self._service.settings.lease_s / 3, _LONGEST_RENEWAL_S)
        due = time.monotonic() + period_s

        def keep() -> bool:
            nonlocal due
            if time.monotonic() < due:
                return True
            due = time.monotonic() + period_s
            stands = keep_lease(self._service, lease)
            self._postponed.retry()
            return stands

        return keep
