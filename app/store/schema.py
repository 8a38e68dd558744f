"""Bringing a database to the current schema, and telling whether it is there."""

from functools import cache
from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from app.errors import NotReadyError
from app.store.database import Database
from app.store.triggers import replace_triggers


def migrate(database: Database) -> str:
    """Apply what is missing, in one transaction, and return the revision reached."""
    if not _is_current(database):  # or every command would wait for SQLite's one writer
        with database.changing_schema() as connection:
            _known_revision(connection)
            config = _config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
            replace_triggers(connection)
    return _revisions()[0]


def require_current_schema(database: Database) -> None:
    if not _is_current(database):
        raise NotReadyError("the database's schema is not current: run `leeway migrate`")


def _is_current(database: Database) -> bool:
    with database.reading() as session:
        return _known_revision(session.connection()) == _revisions()[0]


def _known_revision(connection: Connection) -> str | None:
    revision = MigrationContext.configure(connection).get_current_revision()
    if revision is not None and revision not in _revisions():
        raise NotReadyError(f"the database is at schema {revision}, from a later release of Leeway")
    return revision


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    return config


@cache
def _revisions() -> list[str]:
    """Newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]
