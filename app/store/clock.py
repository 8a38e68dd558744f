"""The time by Postgres's clock, so that every host agrees on when a gate closes."""

import threading
import time
from datetime import UTC, datetime


def system_clock() -> datetime:
    return datetime.now(UTC)


class DatabaseClock:
    """Set by readings of the database's clock. In between, a jump of the host's doesn't move it."""

    def __init__(self) -> None:
        self._origin_s = system_clock().timestamp() - time.monotonic()
        self._setting = threading.Lock()

    def __call__(self) -> datetime:
        return datetime.fromtimestamp(self._origin_s + time.monotonic(), UTC)

    def set(self, reading: datetime, asked_s: float) -> None:
        """The database read its clock at some moment between `asked_s`, a monotonic time, and now.

        So move only as far as it takes to agree with that, and a slow answer does no harm.
        """
        earliest_s = reading.timestamp() - time.monotonic()
        with self._setting:
            self._origin_s = min(max(self._origin_s, earliest_s), reading.timestamp() - asked_s)

    def host_offset_s(self) -> float:
        """How far this host's own clock is ahead."""
        before = self()
        host = system_clock()
        return (host - min(max(host, before), self())).total_seconds()
