"""Applying retention a batch at a time, for as long as there is more to remove."""

import threading
import time
from collections import deque

from app.errors import BusyError
from app.operations.retention import expired, remove_some
from app.service import Service
from app.store.timeouts import waiting_at_most

_LONGEST_ROUND_S = 40.0  # as the scheduler's other tidying waits for it
_LOCK_WAIT_S = 0.5  # a batch that waits holds the rows that it has removed so far


def clear_expired(service: Service, stopping: threading.Event) -> None:
    """The tables take turns, so that neither a backlog nor a lock in one holds up the others."""
    turns = deque(expired(service.settings, service.clock()))
    deadline = time.monotonic() + _LONGEST_ROUND_S
    while turns and (started := time.monotonic()) < deadline and not stopping.is_set():
        turn = turns.popleft()
        try:
            with waiting_at_most(_LOCK_WAIT_S), service.database.writing() as session:
                more = remove_some(session, *turn)
        except BusyError:
            continue  # that table waits for the next round
        if more:
            turns.append(turn)
            # Others get half of the time. On SQLite they could not write at all otherwise.
            stopping.wait(time.monotonic() - started)
