"""Taking an upload from the queue, and holding its lease while its process works.

Workers do this for any upload. The API does it for those whose senders wait for the receipt, which
therefore never depends on a worker.
"""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from datetime import timedelta

from app.operations.compliance.uploads import Hold, change_upload, fail_upload, next_waiting
from app.service import Service
from app.store.database import TEMPORARY
from solver_core.errors import InputProblem

log = logging.getLogger(__name__)

_POLL_S = 0.2
_LONGEST_RENEWAL_S = 5.0


def run_next_upload(
    service: Service, stopping: threading.Event | None = None, upload_id: str | None = None
) -> bool:
    """Make one attempt at that upload, or at the oldest. False if there was none to take."""
    with service.database.reading() as session:
        if (waiting := next_waiting(session, service.clock(), upload_id)) is None:
            return False
    hold = Hold(waiting.upload_id, waiting.attempt + 1)
    with service.database.writing() as session:
        if waiting.attempt >= service.settings.job_attempts:
            message = f"the upload's process died on each of {waiting.attempt} attempts"
            fail_upload(session, waiting, 503, [InputProblem("", message)])
            return True
        until = service.clock() + timedelta(seconds=service.settings.lease_s)
        taken = {"status": "running", "attempts": hold.attempt, "leased_until": until}
        if not change_upload(session, waiting, progress=0.0, **taken):
            return True
    _supervise(service, hold, stopping or threading.Event())
    return True


def _supervise(service: Service, hold: Hold, stopping: threading.Event) -> None:
    settings = service.settings
    deadline = time.monotonic() + settings.job_timeout_s
    renewal_s = min(settings.lease_s / 3, _LONGEST_RENEWAL_S)
    renewal_due = time.monotonic() + renewal_s
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "app.uploading.process"],
        stdin=subprocess.PIPE,  # it ends when this closes, so it never outlives its supervisor
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,
        bufsize=0,
    ) as process:
        assert process.stdin is not None
        order = json.dumps({"settings": settings.model_dump(mode="json"), "hold": hold})
        with suppress(BrokenPipeError):
            process.stdin.write(f"{order}\n".encode())
        try:
            while process.poll() is None and time.monotonic() < deadline:
                if stopping.wait(_POLL_S):
                    break
                if time.monotonic() > renewal_due:
                    renewal_due = time.monotonic() + renewal_s
                    _renew(service, hold)
        finally:
            status = process.poll()
            process.kill()
    if status == 0:
        return
    with service.database.writing() as session:
        if stopping.is_set():  # nothing was wrong with the upload, so the attempt doesn't count
            change_upload(session, hold, leased_until=None, attempts=hold.attempt - 1)
        elif status is None:
            message = f"the upload was stopped after {settings.job_timeout_s:g} s: send it in parts"
            fail_upload(session, hold, 413, [InputProblem("", message)])
        else:
            log.warning(
                "an upload's process died", extra={"upload": hold.upload_id, "exit": status}
            )
            change_upload(session, hold, leased_until=None)


def _renew(service: Service, hold: Hold) -> None:
    """The process finds out for itself if the hold is lost."""
    with suppress(*TEMPORARY), service.database.writing() as session:
        until = service.clock() + timedelta(seconds=service.settings.lease_s)
        change_upload(session, hold, leased_until=until)
