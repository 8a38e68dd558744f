"""Seeing jobs through that were begun together: designs of one run, or any other job alone."""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial

from app.jobs import steps
from app.jobs.calls import Call, Failure, Outcome
from app.jobs.postponed import Postponed, about, keep_leases
from app.jobs.solver_process import SolverCrashedError, SolverProcess
from app.service import Service
from app.store import queue
from app.store.database import TEMPORARY
from app.store.queue import Lease

log = logging.getLogger(__name__)

# A batch is sized to take the first of these, and is cut short after the second.
PLANNED_TIME = timedelta(seconds=3)
_LONGEST_TIME = timedelta(seconds=5)
_LOOKOUT_PERIOD = timedelta(seconds=0.5)  # between looks at the queue for an urgent job
# Renewing is also how a worker learns that its job was cancelled.
_LONGEST_RENEWAL_S = 5.0


class Batch:
    """Outcomes are recorded together, which shares the database's work among them.

    To cut a batch short is to record what is done, and hand back what has not been started.
    """

    def __init__(self, service: Service, postponed: Postponed, calls: Mapping[Lease, Call]) -> None:
        self._service, self._postponed = service, postponed
        self._unstarted = dict(calls)
        self._outcomes: dict[Lease, Outcome] = {}
        self._took_s: dict[Lease, float] = {}
        self._started = self._looked_at = service.clock()
        self._renewed_s = time.monotonic()

    def solve(self, solver: SolverProcess, stopping: threading.Event) -> list[timedelta]:
        """Returns how long each job that was started took."""
        clock, times = self._service.clock, []
        try:
            while self._unstarted:
                lease, started = next(iter(self._unstarted)), clock()
                is_done = self._solve(solver, lease, self._unstarted.pop(lease))
                times.append(clock() - started)
                if not (is_done and self._unstarted) or stopping.is_set() or self._must_give_way():
                    break
                if not self._keep_leases():
                    break
        finally:
            self._record()
        return times

    def _solve(self, solver: SolverProcess, lease: Lease, call: Call) -> bool:
        started_s = time.monotonic()
        try:
            outcome = solver.call(call, partial(self._is_still_wanted, lease))
        except SolverCrashedError as error:
            log.warning("%s", error, extra=about(lease))
            self._postponed.do_or_postpone([lease], partial(self._end_attempt, lease))
            return False
        if outcome is None:
            _log_dropped(lease)
            return False
        self._outcomes[lease], self._took_s[lease] = outcome, time.monotonic() - started_s
        return True

    def _is_still_wanted(self, lease: Lease) -> bool:
        if self._service.clock() > self._started + _LONGEST_TIME:
            self._record()  # one slow design mustn't hold back the others
        return self._keep_leases(lease)

    def _must_give_way(self) -> bool:
        now = self._service.clock()
        if now > self._started + _LONGEST_TIME:
            return True
        if now < self._looked_at + _LOOKOUT_PERIOD:
            return False
        self._looked_at = now
        try:
            return self._service.database.poll(partial(queue.has_urgent_job, now=now))
        except TEMPORARY:
            return False

    def _keep_leases(self, *being_solved: Lease) -> bool:
        """Renew them when that is due, and say whether they still stand."""
        period_s = min(self._service.settings.lease_s / 3, _LONGEST_RENEWAL_S)
        if time.monotonic() < self._renewed_s + period_s:
            return True
        self._renewed_s = time.monotonic()
        stand = keep_leases(self._service, [*self._outcomes, *being_solved, *self._unstarted])
        self._postponed.retry()
        return stand

    def _end_attempt(self, lease: Lease) -> None:
        with self._service.database.writing() as session:
            queue.renew(session, [lease], until=None)

    def _record(self) -> None:
        outcomes, unstarted = self._outcomes, [*self._unstarted]
        self._outcomes, self._unstarted = {}, {}
        if leases := [*outcomes, *unstarted]:
            self._postponed.do_or_postpone(leases, partial(self._finish, outcomes, unstarted))

    def _finish(self, outcomes: Mapping[Lease, Outcome], unstarted: Sequence[Lease]) -> None:
        recorded = steps.finish_batch(self._service, outcomes, unstarted)
        for lease, outcome in outcomes.items():
            if lease not in recorded:
                _log_dropped(lease)
            elif isinstance(outcome, Failure):
                detail = {"error": outcome.as_one_notice().message, "traceback": outcome.traceback}
                log.warning("job failed", extra=about(lease) | detail)
            else:
                log.info("job done", extra=about(lease) | {"took_s": round(self._took_s[lease], 3)})


def _log_dropped(lease: Lease) -> None:
    log.info("job dropped: it was cancelled, or another worker has it", extra=about(lease))
