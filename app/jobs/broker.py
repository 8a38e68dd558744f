"""Celery on Redis. A message only says "look at the queue", so any may be lost or repeated."""

import logging
import threading
from contextlib import closing
from typing import Any

from celery import Celery
from celery.signals import setup_logging, worker_shutting_down
from kombu.exceptions import OperationalError as BrokerError
from redis import Redis, RedisError

from app.jobs.background import attempt, heartbeat
from app.jobs.uploads import taking_uploads
from app.jobs.watching import watching
from app.jobs.worker import Worker
from app.service import Service
from app.settings import Settings

log = logging.getLogger(__name__)

_TASK = "leeway.drain"
_TIMEOUTS = {"socket_timeout": 5, "socket_connect_timeout": 5}

# Each wake-up sets one thread working until the queue is empty. The scheduler sends more at every
# tick for as long as jobs wait, so a larger fleet is drawn in within a few ticks.
_WAKE_UPS = 8


def _celery(settings: Settings) -> Celery:
    celery = Celery("leeway", broker=settings.redis_url, set_as_current=False)
    celery.conf.update(
        task_default_queue=settings.queue_name,
        task_ignore_result=True,
        task_publish_retry=False,
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=True,  # quiets a warning, no more
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options=_TIMEOUTS,
    )
    return celery


class Doorbell:
    """Wakes workers from a thread of its own, so that a slow or absent Redis delays no request."""

    def __init__(self, settings: Settings) -> None:
        assert settings.redis_url is not None
        self._celery = _celery(settings)
        self._redis = Redis.from_url(settings.redis_url, **_TIMEOUTS)
        self._queue_name = settings.queue_name
        self._rung = threading.Event()
        threading.Thread(target=self._listen, daemon=True).start()

    def ring(self) -> None:
        self._rung.set()

    def _listen(self) -> None:
        while self._rung.wait():
            self._rung.clear()
            attempt(self._send)

    def _send(self) -> None:
        try:
            unheard: Any = self._redis.llen(self._queue_name)
            for _ in range(_WAKE_UPS - unheard):
                self._celery.send_task(_TASK)
        except (RedisError, BrokerError) as error:
            log.warning("Redis is unavailable, so work waits for it: %s", error)


def run_celery_worker(service: Service, concurrency: int) -> None:
    """Returns after SIGTERM or SIGINT, once the jobs in hand are done."""
    celery = _celery(service.settings)
    with (
        closing(Worker(service, concurrency)) as worker,
        heartbeat(service, "worker", concurrency),
        taking_uploads(service),
        watching(service),
    ):

        @celery.task(name=_TASK, shared=False)
        def drain() -> None:
            attempt(worker.drain)

        # Celery leaves logging alone only if this signal has a receiver.
        setup_logging.connect(lambda **_: None, weak=False)
        worker_shutting_down.connect(lambda **_: worker.stopping.set(), weak=False)
        service.wake_workers()
        options = ["--without-gossip", "--without-mingle", "--without-heartbeat"]
        celery.worker_main(
            ["--quiet", "worker", "--pool=threads", f"--concurrency={concurrency}", *options]
        )
