"""Putting the service together from its settings, for the commands that need it."""

import gc
import signal
import socket
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from typing import TYPE_CHECKING

from app.errors import NotReadyError
from app.logs import configure_logs
from app.service import Service
from app.settings import Settings, read_settings
from app.store.clock import system_clock
from app.store.database import UNAVAILABLE, Database, cause_of
from app.store.schema import migrate, require_current_schema

if TYPE_CHECKING:
    from fastapi import FastAPI


@contextmanager
def open_database(settings: Settings) -> Iterator[Database]:
    """For a short command, which gives up if the database is unavailable."""
    with closing(Database(settings)) as database:
        try:
            yield database
        except UNAVAILABLE as error:
            raise NotReadyError(f"the database is unavailable: {cause_of(error)}") from None


def prepare_schema(database: Database) -> None:
    """SQLite is migrated as a matter of course. Postgres is, only when its operator says so."""
    if database.is_sqlite:
        migrate(database)
    else:
        require_current_schema(database)


def build_service(settings: Settings) -> Service:
    """For a long-running process, which waits for its database and for Redis."""
    configure_logs(settings.log_level)
    database = Database(settings)
    if database.is_sqlite:
        migrate(database)
    clock = system_clock if database.is_sqlite else database.clock
    if settings.redis_url is None:
        return Service(settings, database, clock)
    from app.jobs.broker import Doorbell

    return Service(settings, database, clock, wake_workers=Doorbell(settings).ring)


def api_from_environment() -> "FastAPI":
    """What each process of `leeway serve --workers` starts from."""
    return build_api(build_service(read_settings()))


def build_api(service: Service) -> "FastAPI":
    from app.api.application import create_api
    from app.jobs.background import heartbeat

    @asynccontextmanager
    async def with_heartbeat(_api: "FastAPI") -> AsyncIterator[None]:
        with heartbeat(service, "api"):
            yield

    api = create_api(service, with_heartbeat)
    gc.freeze()  # or each full collection walks all that was imported, while every request waits
    return api


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise NotReadyError(f"can't listen on {host}:{port}: {cause}. Try another --port") from None


def exit_cleanly_on_signals() -> None:
    """Have SIGTERM and SIGINT unwind the stack, so that work in hand is finished."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
