"""Where requests wait for a lock without holding a thread or a connection.

A request tries its write with a very short wait. If it meets a lock, its transaction is rolled back
and it joins a line, in the event loop, from which one request at a time tries again. So however
many wait for one feeder, they take up one thread and one connection.
"""

from collections.abc import Callable
from typing import TypeVar
from weakref import WeakValueDictionary

import anyio
from anyio import CapacityLimiter, Lock, to_thread

from app.errors import BusyError
from app.store.timeouts import waiting_at_most

Answer = TypeVar("Answer")

_FIRST_WAIT_S = 0.05
_WAIT_BESIDE_A_LINE_S = 0.001  # the lock is probably taken, but this request may not need it
_WAIT_IN_LINE_S = 0.25
_THREADS_FOR_LINES = 4


class WaitingRoom:
    """With `threads`, requests here don't depend on the threads that all others share."""

    def __init__(self, longest_wait_s: float, threads: int | None = None) -> None:
        self._longest_wait_s = longest_wait_s
        self._first_tries = CapacityLimiter(threads) if threads else None
        self._later_tries = CapacityLimiter(_THREADS_FOR_LINES)
        self._lines: WeakValueDictionary[str, Lock] = WeakValueDictionary()

    async def run(self, line_name: str, task: Callable[[], Answer]) -> Answer:
        """Call the task in a thread, and again for as long as it raises `BusyError`.

        Requests that are likely to want the same lock should name the same line.
        """
        wait_s = _WAIT_BESIDE_A_LINE_S if line_name in self._lines else _FIRST_WAIT_S
        try:
            with waiting_at_most(wait_s):
                return await to_thread.run_sync(task, limiter=self._first_tries)
        except BusyError:
            line = self._lines.setdefault(line_name, Lock())
        # A try that has begun is never interrupted, so a write that was stored is always answered.
        with anyio.move_on_after(self._longest_wait_s), waiting_at_most(_WAIT_IN_LINE_S):
            while True:
                try:
                    async with line:
                        return await to_thread.run_sync(task, limiter=self._later_tries)
                except BusyError:
                    continue
        raise BusyError
