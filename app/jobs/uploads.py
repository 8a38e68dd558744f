"""A worker's thread for large uploads of readings, beside those that it has for designs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from app.jobs.background import repeating
from app.service import Service
from app.uploading.supervising import run_next_upload

_POLL_S = 0.5


@contextmanager
def taking_uploads(service: Service) -> Iterator[None]:
    """One at a time. Leaving hands back the one under way, for another worker to start over."""
    stopping = threading.Event()

    def drain() -> None:
        while not stopping.is_set() and run_next_upload(service, stopping):
            pass

    with repeating(drain, _POLL_S):
        try:
            yield
        finally:
            stopping.set()
