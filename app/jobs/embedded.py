"""Without Redis: the worker and the scheduler as threads beside the API."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from app.jobs.background import heartbeat, repeating
from app.jobs.scheduler import scheduling
from app.jobs.uploads import taking_uploads
from app.jobs.watching import watching
from app.jobs.worker import Worker
from app.service import Service

_POLL_S = 0.2
_MOST_SOLVERS = 4


def default_concurrency() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def embedded_jobs(service: Service) -> Iterator[None]:
    concurrency = min(default_concurrency(), _MOST_SOLVERS)
    with ExitStack() as stack:
        worker = stack.enter_context(closing(Worker(service, concurrency)))
        stack.enter_context(heartbeat(service, "worker", concurrency))
        for _ in range(concurrency):
            stack.enter_context(repeating(worker.drain, _POLL_S))
        stack.enter_context(taking_uploads(service))
        stack.enter_context(watching(service))
        stack.enter_context(scheduling(service))
        stack.callback(worker.stopping.set)
        yield
