"""A query or an insert, for many sets of values at the cost of one round trip."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psycopg
from sqlalchemy import (
    ARRAY,
    ColumnElement,
    FromClause,
    Insert,
    Select,
    any_,
    bindparam,
    column,
    func,
    literal,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session
from sqlalchemy.types import TypeEngine

from app.store.tables import Table


class Batched:
    """`build` is handed a table of the values asked for, with the named columns."""

    def __init__(
        self, build: Callable[[FromClause], Select[*tuple[Any, ...]]], **types: TypeEngine[Any]
    ) -> None:
        self._names = list(types)
        one = select(*(bindparam(f"{n}_", type_=kind).label(n) for n, kind in types.items()))
        self._singly = build(one.subquery("wanted"))
        many = (
            func.unnest(*(bindparam(f"{n}_", type_=ARRAY(kind)) for n, kind in types.items()))
            .table_valued(*(column(n, kind) for n, kind in types.items()), with_ordinality="place")
            .render_derived("wanted")
        )
        self._together = build(many).add_columns(many.c.place)

    def fetch(self, session: Session, asked: Sequence[Sequence[Any]]) -> list[Sequence[Any] | None]:
        """A row or None for each set of values, in order."""
        return [rows[0] if rows else None for rows in self.fetch_all(session, asked)]

    def fetch_all(
        self, session: Session, asked: Sequence[Sequence[Any]]
    ) -> list[list[Sequence[Any]]]:
        """The rows for each set of values, in order."""
        if not asked:
            return []
        connection = session.connection()
        if connection.dialect.name == "sqlite":  # it has no arrays, but no round trips either
            return [list(connection.execute(self._singly, self._bind(each))) for each in asked]
        arrays = [list(values) for values in zip(*asked, strict=True)]
        rows: list[list[Sequence[Any]]] = [[] for _ in asked]
        for row in connection.execute(self._together, self._bind(arrays)).all():
            rows[row[-1] - 1].append(row[:-1])
        return rows

    def _bind(self, values: Sequence[Any]) -> dict[str, Any]:
        return {f"{name}_": value for name, value in zip(self._names, values, strict=True)}


class BatchedInsert:
    """Of rows with the named columns.

    `finish` may add what to do on a conflict, and what to return.
    """

    def __init__(
        self, table: type[Table], *names: str, finish: Callable[[Any], Insert] = lambda new: new
    ) -> None:
        self._names, stored = names, Table.metadata.tables[table.__tablename__]
        self._singly = finish(sqlite.insert(stored))
        arrays = (
            bindparam(f"{name}_", type_=ARRAY(stored.c[name].type, dimensions=1)) for name in names
        )
        rows = func.unnest(*arrays).table_valued(*names).render_derived("new_rows")
        self._together = finish(postgresql.insert(stored).from_select(names, select(rows)))

    def insert(self, session: Session, rows: Sequence[Sequence[Any]]) -> Sequence[Sequence[Any]]:
        """They go in in order. What is returned is in none."""
        if not rows:
            return []
        connection, names = session.connection(), self._names
        if connection.dialect.name == "sqlite":
            result = connection.execute(
                self._singly, [dict(zip(names, row, strict=True)) for row in rows]
            )
        else:
            columns = zip(names, zip(*rows, strict=True), strict=True)
            result = connection.execute(self._together, {f"{n}_": [*each] for n, each in columns})
        return result.all() if result.returns_rows else []


def among(session: Session, left: Any, values: Collection[str | int]) -> ColumnElement[bool]:
    """`left IN values` with one parameter, for more values than a statement can have parameters."""
    condition: ColumnElement[bool]
    if session.get_bind().dialect.name == "sqlite":
        listed = func.json_each(json.dumps([*values])).table_valued("value")
        condition = left.in_(select(listed.c.value))
    else:
        condition = left == any_(literal([*values], ARRAY(left.type)))
    return condition


@contextmanager
def planning_each(session: Session) -> Iterator[None]:
    """Have Postgres plan each statement for its own values.

    After a few runs it would keep one plan, which for long lists can be fifty times slower.
    """
    driver = session.connection().connection.driver_connection
    if not isinstance(driver, psycopg.Connection):
        yield
        return
    usual, driver.prepare_threshold = driver.prepare_threshold, None
    try:
        yield
    finally:
        driver.prepare_threshold = usual
