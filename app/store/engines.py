"""From the database's URL to pools of connections."""

import json
import re
import time
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from app.settings import Settings
from app.store.clock import DatabaseClock
from solver_core.errors import InputError, InputProblem

_SEVERAL_HOSTS = re.compile(r"(postgres[^:]*://(?:[^:/@]*(?::[^@]*)?@)?+)([^/?]*,[^/?]*)(.*)")
_to_json = json.JSONEncoder(separators=(",", ":")).encode  # it is stored as written
_POSTGRES_DEFAULTS = {
    "connect_timeout": "5",
    # A server that vanishes without closing its connections is given up on within seconds.
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "10000",
}


def url_of(settings: Settings) -> URL:
    if settings.database_url is None:
        return URL.create("sqlite", database=str(settings.data_dir.expanduser() / "leeway.sqlite"))
    try:
        if not (parts := _SEVERAL_HOSTS.fullmatch(settings.database_url)):
            return make_url(settings.database_url)
        # SQLAlchemy takes a list of hosts only in the query.
        start, hosts, rest = parts.groups()
        listed = {key: str(each) for key, each in conninfo_to_dict(f"postgres://{hosts}").items()}
        return make_url(start + rest).update_query_dict(listed)
    except (ArgumentError, ValueError, psycopg.ProgrammingError):
        raise _bad_url("is not a well-formed URL") from None


def postgres_engine(url: URL, settings: Settings, clock: DatabaseClock, **options: Any) -> Engine:
    query = dict(_POSTGRES_DEFAULTS)
    if "," in ",".join(url.normalized_query.get("host", ())):
        query["target_session_attrs"] = "read-write"  # of several hosts, the primary
    # Overdue transactions are found by this name, which a `pg_dump` of the same URL mustn't share.
    name = ": ".join(["leeway", *url.normalized_query.get("application_name", ())])
    try:
        engine = create_engine(
            url.set(
                drivername="postgresql+psycopg",
                query={**query, **url.query, "application_name": name},
            ),
            pool_timeout=settings.stall_timeout_s,
            hide_parameters=True,
            json_serializer=_to_json,
            **options,
        )
    except ArgumentError:
        raise _bad_url("must give each of its hosts one port, as a number") from None

    @event.listens_for(engine, "connect", insert=True)
    def configure(connection: Any, _record: Any) -> None:
        asked_s = time.monotonic()
        now, pid = connection.execute("SELECT clock_timestamp(), pg_backend_pid()").fetchone()
        clock.set(now, asked_s)
        connection.rollback()
        # A pooler gives its clients made-up process ids. Behind one, the next transaction may go
        # to a server connection that lacks this one's prepared statements.
        if pid != connection.info.backend_pid:
            connection.prepare_threshold = None

    return engine


def sqlite_engine(url: URL, settings: Settings) -> Engine:
    if url.database in (None, "", ":memory:"):
        raise _bad_url("must name a file, which processes share")
    Path(str(url.database)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    engine = create_engine(
        url,
        connect_args={"timeout": settings.lock_timeout_s},
        pool_size=10,
        pool_timeout=settings.stall_timeout_s,
        hide_parameters=True,
        json_serializer=_to_json,
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def _bad_url(message: str) -> InputError:
    return InputError(InputProblem("LEEWAY_DATABASE_URL", message))
