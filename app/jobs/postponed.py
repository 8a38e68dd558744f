"""What a worker could not record because a feeder was locked, or the database was away."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from app.errors import BusyError
from app.jobs.background import attempt
from app.service import Service
from app.store import queue
from app.store.database import TEMPORARY
from app.store.queue import Lease

log = logging.getLogger(__name__)

RETRY_PAUSE_S = 0.3


@dataclass(frozen=True)
class _Step:
    leases: Sequence[Lease]  # of one feeder
    record: Callable[[], object]
    give_up_at: float


class Postponed:
    """The worker keeps the leases of these jobs, and works on other feeders meanwhile."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._steps: list[_Step] = []
        self._locked_feeders: set[str] = set()
        self._retrying = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._steps)

    def locked_feeders(self) -> set[str]:
        return self._locked_feeders.copy()

    def avoid(self, feeder_id: str) -> None:
        """Until its lock is seen to be free."""
        self._locked_feeders.add(feeder_id)

    def do_or_postpone(self, leases: Sequence[Lease], record: Callable[[], object]) -> None:
        if not self._is_done(leases[0], record):
            log.warning("a job waits to be recorded", extra=about(leases[0]))
            give_up_at = time.monotonic() + self._service.settings.job_timeout_s
            self._steps.append(_Step(leases, record, give_up_at))

    def retry(self) -> None:
        """See which feeders have come free, and record what waited for them. This never raises."""
        if (self._steps or self._locked_feeders) and self._retrying.acquire(blocking=False):
            try:
                attempt(self._retry)
            finally:
                self._retrying.release()

    def close(self) -> None:
        """Go on trying for one lock timeout, then leave these jobs to another worker."""
        deadline = time.monotonic() + self._service.settings.lock_timeout_s
        while self._steps and time.monotonic() < deadline:
            time.sleep(RETRY_PAUSE_S)
            self.retry()
        while self._steps:
            attempt(partial(hand_back, self._service, self._steps.pop().leases))

    def _retry(self) -> None:
        with suppress(BusyError):
            avoided = self.locked_feeders()
            with self._service.database.writing() as session:
                self._locked_feeders -= avoided - queue.locked_feeders(session, avoided)
        for step in self._steps.copy():
            is_over = True  # also if recording it raises, as it would do again
            try:
                is_over = self._retry_step(step)
            finally:
                if is_over:
                    self._steps.remove(step)

    def _retry_step(self, step: _Step) -> bool:
        service, lease = self._service, step.leases[0]
        if lease.feeder_id not in self._locked_feeders and self._is_done(lease, step.record):
            return True
        if time.monotonic() > step.give_up_at:
            log.warning("job dropped: it could not be recorded", extra=about(lease))
            return True
        return not keep_leases(service, step.leases)

    def _is_done(self, lease: Lease, record: Callable[[], object]) -> bool:
        try:
            record()
        except TEMPORARY:
            self.avoid(lease.feeder_id)
            return False
        return True


def keep_leases(service: Service, leases: Sequence[Lease]) -> bool:
    """False if all are known to be lost. Each is checked again before anything is recorded."""
    duration = timedelta(seconds=service.settings.lease_s)
    try:
        with service.database.writing() as session:
            return queue.renew(session, leases, service.clock() + duration)
    except TEMPORARY:
        return True


def hand_back(service: Service, leases: Sequence[Lease]) -> None:
    with service.database.writing() as session:
        queue.hand_back(session, leases)


def about(lease: Lease) -> dict[str, object]:
    """For the log."""
    return {
        "feeder": lease.feeder_id,
        "run_id": lease.run_id,
        "job": lease.job_id,
        "attempt": lease.attempt,
    }
