"""The limits on how long a transaction may wait for a lock, stall, and last.

Each is set inside its transaction. Nothing is left on the connection, which a pooler may hand to
another client straight afterwards.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

from psycopg import errors
from sqlalchemy import Connection, event, func, select, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from app.errors import BusyError, NotReadyError
from app.settings import Settings
from app.store.clock import DatabaseClock

_lock_wait_s: ContextVar[float | None] = ContextVar("lock_wait_s", default=None)

_START = text("""
    SELECT clock_timestamp(), current_setting('transaction_read_only')::boolean,
        set_config('lock_timeout', :lock, true),
        set_config('idle_in_transaction_session_timeout', :stall, true),
        set_config('statement_timeout', :transaction, true)
""")

# PgBouncer can add " - ADDRESS" to the name of the application.
_END_OVERDUE = text("""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user AND pid <> pg_backend_pid()
        AND split_part(application_name, ' - ', 1)
            = nullif(split_part(current_setting('application_name'), ' - ', 1), '')
        AND xact_start IS NOT NULL
        AND (
            xact_start < now() - :transaction
            OR (wait_event_type = 'Client' AND state_change < now() - :stall)
            OR (wait_event_type = 'Lock' AND state_change < now() - :stall - :lock)
        )
""")


@contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """Transactions that begin meanwhile wait only this long for a lock, then raise `BusyError`."""
    token = _lock_wait_s.set(seconds)
    try:
        yield
    finally:
        _lock_wait_s.reset(token)


def start_transaction(connection: Connection, settings: Settings, clock: DatabaseClock) -> None:
    """A writing transaction's first statement."""
    wait_s = _lock_wait_s.get() or settings.lock_timeout_s
    if connection.dialect.name == "sqlite":
        # SQLite has no row locks. One writer at a time gives the same guarantees.
        connection.exec_driver_sql(f"PRAGMA busy_timeout = {_ms(wait_s)}")
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        finally:
            connection.exec_driver_sql(f"PRAGMA busy_timeout = {_ms(settings.lock_timeout_s)}")
        return
    limits = {
        "lock": _ms(wait_s),
        "stall": _ms(settings.stall_timeout_s),
        "transaction": _ms(settings.transaction_timeout_s),
    }
    asked_s = time.monotonic()
    now, is_read_only, *_ = connection.execute(_START, limits).one()
    clock.set(now, asked_s)
    if is_read_only:
        connection.invalidate()  # a new connection may find the primary
        raise NotReadyError(
            "the database is read-only, as a standby is: LEEWAY_DATABASE_URL must reach the primary"
        )


def limit_duration(connection: Connection, seconds: float) -> None:
    """Refuse the statements of a transaction that has gone on for too long."""
    deadline = time.monotonic() + seconds

    @event.listens_for(connection, "before_cursor_execute")
    def check(*_: object) -> None:
        if time.monotonic() > deadline:
            raise _abandoned("took longer than LEEWAY_TRANSACTION_TIMEOUT_S")


def exempt_migration(connection: Connection) -> None:
    """It may take as long as it needs, on Postgres. It still may not stall or wait for long."""
    _set_locally(connection, "application_name", "leeway migrate")
    _set_locally(connection, "statement_timeout", "0")


def commit_within(session: Session, seconds: float) -> None:
    """Have Postgres abandon this transaction if the caller now stalls for longer."""
    if session.get_bind().dialect.name == "postgresql":
        _set_locally(session.connection(), "idle_in_transaction_session_timeout", _ms(seconds))


def end_overdue_transactions(session: Session, settings: Settings) -> int:
    """End those of this installation that Postgres's own timeouts miss, and say how many.

    They miss a client that froze in the middle of a batch of statements or of a large answer. And
    reads, which have no transaction to set a timeout in, can wait behind a lock on a whole table.
    """
    if session.get_bind().dialect.name == "sqlite":
        return 0
    limits = {
        "lock": timedelta(seconds=settings.lock_timeout_s),
        "stall": timedelta(seconds=settings.stall_timeout_s),
        "transaction": timedelta(seconds=settings.transaction_timeout_s),
    }
    return sum(session.scalars(_END_OVERDUE, limits))


@contextmanager
def explaining_timeouts() -> Iterator[None]:
    """Turn the drivers' errors for a limit that was reached into the service's own."""
    try:
        yield
    except DBAPIError as error:
        cause = error.orig
        is_file_locked = getattr(cause, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
        if is_file_locked or isinstance(cause, errors.LockNotAvailable | errors.DeadlockDetected):
            raise BusyError from error
        if isinstance(cause, errors.IdleInTransactionSessionTimeout):
            raise _abandoned("stalled for too long") from error
        if isinstance(cause, errors.QueryCanceled):
            raise _abandoned("took longer than LEEWAY_TRANSACTION_TIMEOUT_S") from error
        raise


def _abandoned(why: str) -> NotReadyError:
    return NotReadyError(f"the write {why}, so nothing was changed")


def _set_locally(connection: Connection, name: str, value: str) -> None:
    connection.execute(select(func.set_config(name, value, True)))


def _ms(seconds: float) -> str:
    return str(max(round(seconds * 1000), 1))  # 0 would mean no limit
