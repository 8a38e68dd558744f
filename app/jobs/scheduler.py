"""The scheduler: rolls the horizon, wakes workers, orders refreshes and applies retention."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from app.jobs.background import attempt, heartbeat, repeating
from app.jobs.clearing import clear_expired
from app.jobs.notifier import notifying
from app.jobs.watching import stand_in_for_workers
from app.operations.designing.rolling import feeders_to_roll, forget_ended_intervals, roll_feeders
from app.operations.forecasting.due import feeders_to_refresh, start_refresh
from app.operations.health.processes import forget_dead_processes
from app.operations.inputs.plans import close_ended_plans
from app.service import Service
from app.store.queue import count_waiting

log = logging.getLogger(__name__)

_ROLLED_AT_ONCE = 100  # feeders, which are locked meanwhile
_TIDY_PERIOD_S = 20.0
_REFRESHING_PERIOD_S = 3.0
_STANDING_IN_PERIOD_S = 30.0


def tick(service: Service) -> None:
    with service.database.reading() as session:
        feeder_ids = feeders_to_roll(session, service.clock())
    for first in range(0, len(feeder_ids), _ROLLED_AT_ONCE):
        some = feeder_ids[first : first + _ROLLED_AT_ONCE]
        if not attempt(partial(_roll, service, some)) and len(some) > 1:
            for feeder_id in some:  # one feeder's trouble mustn't stop the rest
                attempt(partial(_roll, service, [feeder_id]))
    # This recovers lost work too: wake-ups that Redis dropped, and leases that have run out.
    with service.database.reading() as session:
        if count_waiting(session, service.clock(), at_most=1):
            service.wake_workers()


def tidy(service: Service, stopping: threading.Event | None = None) -> None:
    with service.database.writing() as session:
        forget_ended_intervals(session, service.clock())
        forget_dead_processes(session, service.clock())
    with service.database.writing() as session:
        close_ended_plans(session, service.clock())
    clear_expired(service, stopping or threading.Event())


def refresh_feeders(service: Service) -> None:
    """Have workers learn from new readings, and keep automatic forecasts to the horizon."""
    with service.database.reading() as session:
        feeder_ids = feeders_to_refresh(session, service.clock())
    for feeder_id in feeder_ids:
        attempt(partial(_refresh, service, feeder_id))
    if feeder_ids:
        service.wake_workers()


@contextmanager
def scheduling(service: Service) -> Iterator[None]:
    stopping = threading.Event()
    with (
        heartbeat(service, "scheduler"),
        notifying(service),
        repeating(partial(tick, service), service.settings.scheduler_tick_s),
        repeating(partial(tidy, service, stopping), _TIDY_PERIOD_S),
        repeating(partial(refresh_feeders, service), _REFRESHING_PERIOD_S),
        repeating(partial(stand_in_for_workers, service, stopping), _STANDING_IN_PERIOD_S),
    ):
        try:
            yield
        finally:
            stopping.set()


def _refresh(service: Service, feeder_id: str) -> None:
    with service.database.writing() as session:
        start_refresh(session, feeder_id, service.clock())


def _roll(service: Service, feeder_ids: Sequence[str]) -> None:
    with service.database.writing() as session:
        run_ids = roll_feeders(session, feeder_ids, service.clock())
    for feeder_id, run_id in run_ids.items():
        log.info("run started", extra={"feeder": feeder_id, "run_id": run_id})
    if run_ids:
        service.wake_workers()
