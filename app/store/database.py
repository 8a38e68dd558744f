"""Connections and transactions, alike on Postgres and SQLite."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, ColumnElement, Connection, Engine, create_engine, event, make_url, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from sqlalchemy.orm import Session

from app.settings import Settings
from app.store.tables import Json, Table
from solver_core.errors import Fault, InputError

# What is raised while the database can't be reached. Trying again later is the remedy.
UNAVAILABLE = (OperationalError, InterfaceError, PoolTimeoutError)

_WAIT_S = 30

Answer = TypeVar("Answer")


class Database:
    """Nothing connects until it is used, and dropped connections are replaced."""

    def __init__(self, settings: Settings) -> None:
        url = _url_of(settings)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self.engine = (
            _sqlite_engine(url)
            if self.is_sqlite
            else _postgres_engine(url, pool_size=10, pool_pre_ping=True)
        )
        self._reader = self.engine.execution_options(isolation_level="AUTOCOMMIT")
        # A pool of its own, which slow writes can't use up, and with no ping before each use.
        self._poller = (
            self._reader
            if self.is_sqlite
            else _postgres_engine(url, pool_size=2, isolation_level="AUTOCOMMIT")
        )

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
    def reading(self) -> Iterator[Session]:
        """No transaction: what must be consistent has to be read in one statement."""
        with Session(self._reader) as session:
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """One transaction, committed on leaving unless there is an exception."""
        with Session(self.engine, expire_on_commit=False) as session, session.begin():
            yield session

    @contextmanager
    def changing_schema(self) -> Iterator[Connection]:
        """One transaction, on a connection that is not used again."""
        with self.engine.connect() as connection:
            if self.is_sqlite:
                # SQLite alters a table by dropping it, which would cascade to every row under it.
                connection.connection.cursor().execute("PRAGMA foreign_keys = OFF")
            connection.detach()
            with connection.begin():
                yield connection

    def close(self) -> None:
        self.engine.dispose()
        self._poller.dispose()


def commit_within(session: Session, seconds: float) -> None:
    """Have Postgres abandon this transaction if the caller now stalls for longer."""
    if session.get_bind().dialect.name == "postgresql":
        session.execute(
            text("SELECT set_config('idle_in_transaction_session_timeout', :ms, true)"),
            {"ms": str(round(seconds * 1000))},
        )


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


def _url_of(settings: Settings) -> URL:
    if settings.database_url is None:
        return URL.create("sqlite", database=str(settings.data_dir.expanduser() / "leeway.sqlite"))
    try:
        return make_url(settings.database_url)
    except (ArgumentError, ValueError):
        raise InputError(Fault("LEEWAY_DATABASE_URL", "is not a well-formed URL")) from None


def _postgres_engine(url: URL, **options: Any) -> Engine:
    defaults = {
        "application_name": "leeway",
        "connect_timeout": "5",
        # A server that vanishes without closing its connections is given up on within seconds.
        "keepalives_idle": "5",
        "keepalives_interval": "2",
        "tcp_user_timeout": "10000",
    }
    return create_engine(
        url.set(drivername="postgresql+psycopg", query={**defaults, **url.query}),
        pool_timeout=_WAIT_S,
        hide_parameters=True,
        **options,
    )


def _sqlite_engine(url: URL) -> Engine:
    if url.database in (None, "", ":memory:"):
        raise InputError(Fault("LEEWAY_DATABASE_URL", "must name a file, which processes share"))
    Path(str(url.database)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    engine = create_engine(url, connect_args={"timeout": _WAIT_S}, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA foreign_keys = ON")

    @event.listens_for(engine, "begin")
    def take_write_lock(connection: Connection) -> None:
        # SQLite has no row locks. One writer at a time gives the same guarantees.
        if connection.get_execution_options().get("isolation_level") != "AUTOCOMMIT":
            connection.exec_driver_sql("BEGIN IMMEDIATE")

    return engine
