"""The scheduler: rolls the horizon, wakes workers, follows readings and applies retention."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import takewhile

from app.jobs.background import attempt, heartbeat, repeating
from app.jobs.clearing import clear_expired
from app.jobs.notifier import notifying
from app.operations.compliance.alerts import feeders_to_judge, keep_alert, recent_breaches
from app.operations.designing.rolling import feeders_to_roll, forget_ended_intervals, roll_feeders
from app.operations.forecasting.due import feeders_to_refresh, start_refresh
from app.operations.health.processes import forget_dead_processes
from app.operations.health.solar_contact import feeders_under_sky, keep_doubts, present_doubts
from app.operations.health.voltage_limits import (
    feeders_to_watch,
    keep_voltage_alert,
    voltages_beyond_limits,
)
from app.schemas.sky import Doubts
from app.service import Service
from app.store.queue import count_waiting
from app.store.tables import Feeder

log = logging.getLogger(__name__)

_ROLLED_AT_ONCE = 100  # feeders, which are locked meanwhile
_TIDY_PERIOD_S = 20.0
_JUDGING_PERIOD_S = 10.0
_CONTACT_PERIOD_S = 30.0
_REFRESHING_PERIOD_S = 3.0
_LONGEST_STEP_S = 4.0  # of judging, as stopping waits for the round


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
    clear_expired(service, stopping or threading.Event())


def judge_readings(service: Service) -> None:
    with service.database.reading() as session:
        feeders = feeders_to_judge(session, service.clock())
    deadline = time.monotonic() + _LONGEST_STEP_S
    for feeder in takewhile(lambda _: time.monotonic() < deadline, feeders):
        attempt(partial(_judge, service, feeder))


def refresh_feeders(service: Service) -> None:
    """Have workers learn from new readings, and keep automatic forecasts to the horizon."""
    with service.database.reading() as session:
        feeder_ids = feeders_to_refresh(session, service.clock())
    for feeder_id in feeder_ids:
        attempt(partial(_refresh, service, feeder_id))
    if feeder_ids:
        service.wake_workers()


def watch_voltages(service: Service) -> None:
    with service.database.reading() as session:
        feeders = [*feeders_to_watch(session, service.clock())]
    deadline = time.monotonic() + _LONGEST_STEP_S
    for feeder, seen in takewhile(lambda _: time.monotonic() < deadline, feeders):
        attempt(partial(_watch, service, feeder, seen))


def watch_solar_devices(service: Service) -> None:
    with service.database.reading() as session:
        feeders = feeders_under_sky(session)
    for feeder in feeders:
        attempt(partial(_watch_solar, service, feeder))


@contextmanager
def scheduling(service: Service) -> Iterator[None]:
    stopping = threading.Event()
    with (
        heartbeat(service, "scheduler"),
        notifying(service),
        repeating(partial(tick, service), service.settings.scheduler_tick_s),
        repeating(partial(tidy, service, stopping), _TIDY_PERIOD_S),
        repeating(partial(judge_readings, service), _JUDGING_PERIOD_S),
        repeating(partial(watch_voltages, service), _JUDGING_PERIOD_S),
        repeating(partial(watch_solar_devices, service), _CONTACT_PERIOD_S),
        repeating(partial(refresh_feeders, service), _REFRESHING_PERIOD_S),
    ):
        try:
            yield
        finally:
            stopping.set()


def _judge(service: Service, feeder: Feeder) -> None:
    with service.database.reading() as session:
        alert = recent_breaches(session, feeder, service.clock())
    with service.database.writing() as session:
        keep_alert(session, feeder.id, alert, service.clock())


def _watch(service: Service, feeder: Feeder, seen: str) -> None:
    with service.database.reading() as session:
        alert = voltages_beyond_limits(session, feeder, service.clock())
    with service.database.writing() as session:
        keep_voltage_alert(session, feeder.id, seen, alert, service.clock())


def _watch_solar(service: Service, feeder: Feeder) -> None:
    with service.database.reading() as session:
        if present_doubts(session, feeder, service.clock()) == Doubts.of(feeder.sky_doubts):
            return
    with service.database.writing() as session:
        keep_doubts(session, feeder.id, service.clock())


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
