"""Connections and transactions, alike on Postgres and SQLite."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from sqlalchemy import ColumnElement, Connection, func, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.orm import Session

from app.errors import NotReadyError
from app.settings import Settings
from app.store import timeouts
from app.store.clock import DatabaseClock
from app.store.engines import postgres_engine, sqlite_engine, url_of
from app.store.tables import Json, Table

# What is raised while the database can't be reached.
UNAVAILABLE = (OperationalError, InterfaceError, PoolTimeoutError)
# The same, or while it is locked or read-only. Trying again later is the remedy.
TEMPORARY = (*UNAVAILABLE, NotReadyError)

_MIGRATION_LOCK = 0x4C454557  # any number, as long as every process uses the same

Answer = TypeVar("Answer")


class Database:
    """Nothing connects until it is used, and dropped connections are replaced.

    `reserved` asks for one of a few connections that ordinary work can't use up. They are for
    overrides and heartbeats.
    """

    def __init__(self, settings: Settings) -> None:
        url = url_of(settings)
        self._settings = settings
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.clock = DatabaseClock()
        # The poller has a pool of its own too, with no ping before each use.
        if self.is_sqlite:
            self.engine, reserve, poller = (sqlite_engine(url, settings) for _ in range(3))
        else:
            pool = partial(postgres_engine, url, settings, self.clock)
            self.engine = pool(pool_size=10, pool_pre_ping=True)
            reserve = pool(pool_size=1, max_overflow=8, pool_pre_ping=True)
            poller = pool(pool_size=2, isolation_level="AUTOCOMMIT")
        self._poller = poller
        self._writers = {False: self.engine, True: reserve}
        self._readers = {
            reserved: engine.execution_options(isolation_level="AUTOCOMMIT")
            for reserved, engine in self._writers.items()
        }

    def poll(self, read: Callable[[Session], Answer]) -> Answer:
        """`reading` for the busiest path. `read` is called again if the connection had dropped."""
        try:
            with Session(self._poller) as session:
                return read(session)
        except DBAPIError as error:
            if not error.connection_invalidated:
                raise
        with Session(self._poller) as session:
            return read(session)

    @contextmanager
    def reading(self, *, reserved: bool = False) -> Iterator[Session]:
        """No transaction: what must be consistent has to be read in one statement."""
        with Session(self._readers[reserved]) as session:
            yield session

    @contextmanager
    def writing(self, *, reserved: bool = False) -> Iterator[Session]:
        """One transaction, within the timeouts. Leaving without an exception commits it."""
        with (
            timeouts.explaining_timeouts(),
            Session(self._writers[reserved], expire_on_commit=False) as session,
            session.begin(),
        ):
            timeouts.start_transaction(session.connection(), self._settings, self.clock)
            timeouts.limit_duration(session.connection(), self._settings.transaction_timeout_s)
            yield session

    @contextmanager
    def changing_schema(self) -> Iterator[Connection]:
        """One transaction, for one process at a time, on a connection that is not used again."""
        with timeouts.explaining_timeouts(), self.engine.connect() as connection:
            if self.is_sqlite:
                # SQLite alters a table by dropping it, which would cascade to every row under it.
                connection.connection.cursor().execute("PRAGMA foreign_keys = OFF")
            connection.detach()
            with connection.begin():
                timeouts.start_transaction(connection, self._settings, self.clock)
                if not self.is_sqlite:
                    timeouts.exempt_migration(connection)
                    connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
                yield connection

    def require_primary(self) -> None:
        """Raise `NotReadyError` if Postgres would refuse writes."""
        if not self.is_sqlite:
            with self.writing():
                pass

    def close(self) -> None:
        for engine in (*self._writers.values(), self._poller):
            engine.dispose()


def insert_or_update(
    session: Session,
    table: type[Table],
    rows: Sequence[Json],
    only_if: ColumnElement[bool] | None = None,
) -> None:
    """A stored row with the same primary key is replaced, if it meets `only_if`."""
    if not rows:
        return
    connection = session.connection()
    new = (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(table)
    key = [column.name for column in table.__mapper__.primary_key]
    changes = {name: new.excluded[name] for name in rows[0] if name not in key}
    upsert = new.on_conflict_do_update(index_elements=key, set_=changes, where=only_if)
    connection.execute(upsert, rows)


def cause_of(error: Exception) -> str:
    """The driver's own first line, without the statement."""
    return str(error.orig if isinstance(error, DBAPIError) else error).partition("\n")[0]
