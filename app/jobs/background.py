"""Threads that repeat a task and outlive its errors, and the heartbeat that is one of them."""

import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from app.errors import NotReadyError
from app.operations.health.processes import HEARTBEAT_PERIOD, record_heartbeat, sign_off
from app.schemas.status import ProcessKind
from app.service import Service
from app.store.database import UNAVAILABLE, cause_of
from app.store.timeouts import end_overdue_transactions

log = logging.getLogger(__name__)

_PAUSE_AFTER_ERROR_S = 2.0


def attempt(task: Callable[[], object]) -> bool:
    """Run the task, and log instead of raising. False if it failed."""
    try:
        task()
    except UNAVAILABLE as error:
        log.warning("the database is unavailable: %s", cause_of(error))
    except NotReadyError as error:
        log.warning("%s", error)
    except Exception:
        log.exception("a background task failed")
    else:
        return True
    return False


@contextmanager
def repeating(task: Callable[[], object], period_s: float) -> Iterator[None]:
    """Repeat the task in a thread. Leaving waits for the round that is under way."""
    stop = threading.Event()

    def loop() -> None:
        while not stop.wait(period_s if attempt(task) else max(period_s, _PAUSE_AFTER_ERROR_S)):
            pass

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def heartbeat(service: Service, kind: ProcessKind, concurrency: int = 1) -> Iterator[None]:
    """Show this process in `/status` meanwhile, and end the transactions of any that has frozen."""
    process_id = f"{socket.gethostname()}:{os.getpid()}:{secrets.token_hex(2)}"
    database = service.database

    def end_overdue() -> None:
        with database.reading(reserved=True) as session:
            if ended := end_overdue_transactions(session, service.settings):
                log.warning("ended %d transactions that had stalled or gone on too long", ended)

    def beat() -> None:
        attempt(end_overdue)
        with database.writing(reserved=True) as session:
            offset_s = None if database.is_sqlite else database.clock.host_offset_s()
            record_heartbeat(session, process_id, kind, concurrency, service.clock(), offset_s)

    def leave() -> None:
        with database.writing(reserved=True) as session:
            sign_off(session, process_id)

    try:
        with repeating(beat, HEARTBEAT_PERIOD.total_seconds()):
            yield
    finally:
        attempt(leave)
