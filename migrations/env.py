"""Alembic's entry point, for `leeway migrate` and for `alembic revision --autogenerate`."""

from typing import Any, Literal

from alembic import context
from sqlalchemy import Connection, TypeDecorator

from app.settings import read_settings
from app.store import csip, forecasting, health, readings  # noqa: F401  (they join the metadata)
from app.store.database import Database
from app.store.tables import Table


def render_plain_type(kind: str, item: Any, _context: Any) -> str | Literal[False]:
    """Keep the application's types out of migrations, which must not change when they do."""
    if kind == "type" and isinstance(item, TypeDecorator):
        return f"sa.{item.impl_instance!r}"
    return False


def run(connection: Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=Table.metadata,
        render_as_batch=True,
        render_item=render_plain_type,
    )
    with context.begin_transaction():
        context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with Database(read_settings()).changing_schema() as own:
        run(own)
