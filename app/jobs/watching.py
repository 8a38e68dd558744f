"""A worker's threads that watch feeders and renew their summaries, beside those for designs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial

from sqlalchemy import exists, select

from app.jobs.background import attempt, repeating
from app.operations.health import summaries, watches
from app.operations.health.processes import live_processes
from app.operations.health.solar_contact import keep_doubts
from app.service import Service
from app.store.health import Look, Subject
from app.store.queue import is_waiting
from app.store.tables import Job

_POLL_S = 2.0
_SUMMARIES_PERIOD_S = 5.0  # so that a run of designs shares one renewal
_LEASED_AT_ONCE = 10
_NEAR_GATE = timedelta(minutes=10)
_SHARE_BESIDE_DESIGNS = 0.2  # of the time, while designs with later gates wait


@contextmanager
def watching(service: Service) -> Iterator[None]:
    """Lost devices bear on safety, so they don't wait behind the judging of readings."""
    stopping = threading.Event()
    with (
        repeating(partial(watch_solar_devices, service, stopping), _POLL_S),
        repeating(partial(renew_summaries, service, stopping), _SUMMARIES_PERIOD_S),
        repeating(partial(judge_readings, service, stopping), _POLL_S),
    ):
        try:
            yield
        finally:
            stopping.set()


def watch_solar_devices(service: Service, stopping: threading.Event | None = None) -> None:
    stopping = stopping or threading.Event()
    _gather_changes(service, stopping)
    while not stopping.is_set() and _look_at_some(service, Subject.SOLAR_CONTACT):
        pass


def stand_in_for_workers(service: Service, stopping: threading.Event | None = None) -> None:
    """For the scheduler. Designs go on being served with no worker, so the sky is still watched."""
    with service.database.reading() as session:
        if live_processes(session, "worker", service.clock()):
            return
    watch_solar_devices(service, stopping)


def judge_readings(service: Service, stopping: threading.Event | None = None) -> None:
    """Until none is due. It stops for a design near its gate, and slows down for any other."""
    stopping = stopping or threading.Event()
    _gather_changes(service, stopping)
    subjects = [Subject.BREACHES, Subject.VOLTAGES]
    while subjects and not stopping.is_set():
        with service.database.reading() as session:
            now = service.clock()
            waiting = exists().where(is_waiting(now), Job.deadline.is_not(None))
            near_gate = waiting.where(Job.deadline <= now + _NEAR_GATE)
            is_busy, is_pressed = session.execute(select(waiting, near_gate)).one()
        if is_pressed:
            return
        started = time.monotonic()
        subjects = [each for each in subjects if _look_at_some(service, each)]
        if is_busy and subjects:
            stopping.wait((time.monotonic() - started) * (1 / _SHARE_BESIDE_DESIGNS - 1))


def renew_summaries(service: Service, stopping: threading.Event | None = None) -> None:
    with service.database.reading() as session:
        feeder_ids = summaries.feeders_to_summarise(session, service.clock())
    for some in summaries.batches(feeder_ids):
        if stopping and stopping.is_set():
            return
        summaries.renew(service.database, some, service.clock())


def _gather_changes(service: Service, stopping: threading.Event) -> None:
    with service.database.reading() as session:  # an idle worker mustn't lock SQLite
        more = watches.has_changes(session)
    while more and not stopping.is_set():
        with service.database.writing() as session:
            more = watches.gather_changes(session, service.clock())


def _look_at_some(service: Service, subject: Subject) -> bool:
    """False if none was due. One whose look fails is taken again when its lease ends."""
    with service.database.reading() as session:
        if not watches.has_due(session, subject, service.clock()):
            return False
    with service.database.writing() as session:
        leases = watches.lease_due(session, subject, service.clock(), _LEASED_AT_ONCE)
    looks: list[tuple[watches.Lease, Look]] = []

    def look(lease: watches.Lease) -> None:
        with service.database.reading() as session:
            found = watches.look(session, lease, service.clock())
        if found.has_new_doubts:
            with service.database.writing() as session:
                keep_doubts(session, lease.feeder_id, service.clock())
        looks.append((lease, found))

    # In the order in which changes are gathered, so that the two can't deadlock.
    for lease in sorted(leases):
        attempt(partial(look, lease))
    with service.database.writing() as session:
        for lease, found in looks:
            watches.keep(session, lease, found, service.clock())
    return bool(leases)
