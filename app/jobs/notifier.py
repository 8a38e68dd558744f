"""The scheduler's part that notifies CSIP-AUS subscribers."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from sqlalchemy import select

from app.jobs.background import attempt, repeating
from app.service import Service
from app.store.csip import CsipSubscription

_CLIENTS_AT_ONCE = 32


class Notifier:
    """Each aggregator has a thread to itself, so that a host that hangs delays no other."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._threads = ThreadPoolExecutor(_CLIENTS_AT_ONCE, "notifier")
        self._work: dict[str, Future[bool]] = {}
        self._stopping = threading.Event()

    def start_due(self) -> list[Future[bool]]:
        """Returns the work that is under way."""
        service = self._service
        with service.database.reading() as session:
            if session.scalar(select(CsipSubscription.id).limit(1)) is None:
                return []
        # Its models are slow to load, which a service with no subscriber is spared.
        from app.csip.notifications import clients_due, watch_feeders

        watch_feeders(service)
        self._work = {lfdi: work for lfdi, work in self._work.items() if not work.done()}
        with service.database.reading() as session:
            for lfdi in set(clients_due(session, service.clock())) - self._work.keys():
                self._work[lfdi] = self._threads.submit(attempt, partial(self._notify, lfdi))
        return list(self._work.values())

    def close(self) -> None:
        self._stopping.set()
        self._threads.shutdown()

    def _notify(self, client_lfdi: str) -> None:
        from app.csip.sending import notify_batch

        while not self._stopping.is_set() and notify_batch(self._service, client_lfdi):
            pass


@contextmanager
def notifying(service: Service) -> Iterator[None]:
    notifier = Notifier(service)
    try:
        with repeating(notifier.start_due, service.settings.scheduler_tick_s):
            yield
    finally:
        notifier.close()
