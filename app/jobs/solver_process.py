"""A worker's hold on its solver process.

Native code can hang, crash or keep the interpreter's lock. In a process of its own it can be
stopped, it fails alone, and the worker stays free to renew its lease.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from app.jobs.calls import Call, Failure, Outcome, time_limit_s
from app.settings import Settings

_POLL_S = 0.2


class SolverCrashedError(RuntimeError):
    """The process died in mid-call. That may not be the call's fault, so it is worth a retry."""


class SolverProcess:
    """Started when first needed, and again after it has been stopped."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._cleanup = ExitStack()

    def call(self, call: Call, still_wanted: Callable[[], bool]) -> Outcome | None:
        """The outcome, or None if `still_wanted`, which is asked often, said no."""
        if self._running is None or self._running[0].poll() is not None:
            self.stop()
            self._running = self._start()
        process, connection = self._running
        timeout_s = time_limit_s(call, self._settings.job_timeout_s)
        deadline = time.monotonic() + timeout_s
        try:
            connection.send(call)
            while not connection.poll(_POLL_S):
                if time.monotonic() > deadline:
                    self.stop()
                    message = f"it was stopped after {timeout_s:g} s: see LEEWAY_JOB_TIMEOUT_S"
                    return Failure.of("timed_out", message)
                if not still_wanted():
                    self.stop()
                    return None
            outcome: Outcome = connection.recv()
        except (EOFError, OSError):
            self.stop()
            raise SolverCrashedError(f"the solver ended with status {process.returncode}") from None
        except BaseException:
            self.stop()  # or the next call would be given this one's answer
            raise
        return outcome

    def stop(self) -> None:
        self._running = None
        self._cleanup.close()

    def _start(self) -> tuple[subprocess.Popen[bytes], Connection]:
        scratch = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="leeway-"))
        ours, theirs = Pipe()
        self._cleanup.enter_context(ours)
        limits = (self._settings.job_timeout_s, self._settings.job_memory_mb)
        # It handles uploaded models, so it is given no address or password of the database.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("LEEWAY_", "PG"))}
        with theirs:
            arguments = map(str, (theirs.fileno(), scratch, *limits))
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "app.jobs.solving", *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**environment, "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self._cleanup.callback(_kill_group, process)
        return process, ours


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
