"""Taking jobs from the queue and seeing them through, under Celery or embedded alike."""

import logging
import threading
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from queue import LifoQueue

from app.errors import BusyError
from app.jobs import steps
from app.jobs.batch import PLANNED_TIME, Batch
from app.jobs.postponed import RETRY_PAUSE_S, Postponed, about, hand_back
from app.jobs.solver_process import SolverProcess
from app.service import Service
from app.store import queue
from app.store.database import TEMPORARY
from app.store.queue import Lease
from app.store.timeouts import waiting_at_most

log = logging.getLogger(__name__)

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
        self._batch_size = 1  # until it is known how long a design takes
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
            if (lease.deadline is None) != turn.is_for_what_ifs:
                turn = _Turn(clock(), not turn.is_for_what_ifs)
            turn.run_id = lease.run_id
            turn.jobs += max(1, self._work(lease, solver, _TURN_JOBS - turn.jobs))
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

    def _work(self, lease: Lease, solver: SolverProcess, most: int) -> int:
        """Do the job, with others of its run up to `most` in all. Returns how many were started."""
        service = self._service
        try:
            calls = steps.begin_batch(service, lease, min(most, self._batch_size))
        except BusyError:
            log.info("job handed back: its feeder is locked", extra=about(lease))
            self._postponed.avoid(lease.feeder_id)
            self._postponed.do_or_postpone([lease], partial(hand_back, service, [lease]))
            return 0
        times = Batch(service, self._postponed, calls).solve(solver, self.stopping)
        if times:
            self._time_per_job = max(queue.TURN, *times)
            if lease.run_id:
                usual = max(sum(times, timedelta()) / len(times), PLANNED_TIME / _TURN_JOBS)
                self._batch_size = max(1, PLANNED_TIME // usual)
        return len(times)
