"""A query, asked for many sets of values at the cost of one round trip."""

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import ARRAY, FromClause, Select, bindparam, column, func, select
from sqlalchemy.orm import Session
from sqlalchemy.types import TypeEngine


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
