"""Laying new declarations over stored ones, in a few statements however many there are."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import bindparam, delete, func, insert, select
from sqlalchemy.orm import Session

from app.intervals import Span, common
from app.schemas.customers import Capability
from app.store.tables import Customer, Declaration, Feeder, Json
from solver_core.formats.result import Notice
from solver_core.notices import some_of


class _Row(NamedTuple):
    valid_from: datetime
    valid_until: datetime
    capability: Json
    declared_by: str
    declared_at: datetime


class Timelines:
    """Some customers' declarations in a span, and the last one before it, in order of time."""

    def __init__(
        self, session: Session, feeder: Feeder, customers: Mapping[str, Customer], span: Span
    ) -> None:
        self._session, self._feeder_id = session, feeder.id
        self._stored: dict[str, list[_Row]] = {name: [] for name in customers}
        theirs = Declaration.feeder_id == feeder.id, Declaration.customer_id.in_(customers)
        last = (
            select(Declaration.customer_id, func.max(Declaration.valid_from).label("start"))
            .where(*theirs, Declaration.valid_from < span.start)
            .group_by(Declaration.customer_id)
            .subquery()
        )
        for name, *row in session.execute(
            select(Declaration.customer_id, *(getattr(Declaration, name) for name in _Row._fields))
            .outerjoin(last, last.c.customer_id == Declaration.customer_id)
            .where(*theirs, Declaration.valid_from < span.end)
            .where(last.c.start.is_(None) | (Declaration.valid_from >= last.c.start))
            .order_by(Declaration.valid_from)
        ):
            self._stored[name].append(_Row(*row))
        self._rows = {name: list(rows) for name, rows in self._stored.items()}
        self._left_cohort: dict[str, None] = {}
        self.more_capable: set[str] = set()  # than declared before. An undeclared one has no bound

    def declare(self, given: Capability, span: Span, role: str, now: datetime) -> Capability:
        """Returns it as it was understood: coordinated, if it stays so in any of the span."""
        rows = self._rows[given.id]
        first = bisect_right(rows, span.start, key=lambda row: row.valid_until)
        last = bisect_left(rows, span.end, key=lambda row: row.valid_from)
        replaced = rows[first:last]
        figures = given.model_dump(exclude={"id", "volt_var"})
        if any(_is_greater(figures, old.capability) for old in replaced):
            self.more_capable.add(given.id)
        parts = [(span, given.coordinated)]
        if "coordinated" not in given.model_fields_set:
            parts = list(_kept_membership(replaced, span))
            if _outlasts_membership(rows[max(first - 1, 0) : last], span):
                self._left_cohort[given.id] = None
        new = [_Row(*part, figures | {"coordinated": is_in}, role, now) for part, is_in in parts]
        if replaced and replaced[0].valid_from < span.start:
            new.insert(0, replaced[0]._replace(valid_until=span.start))
        if replaced and replaced[-1].valid_until > span.end:
            new.append(replaced[-1]._replace(valid_from=span.end))
        rows[first:last] = new
        return given.model_copy(update={"coordinated": any(is_in for _, is_in in parts)})

    def store(self) -> None:
        gone = [
            {"name": name, "start": row.valid_from} for name, row in _only(self._stored, self._rows)
        ]
        new = [
            {"feeder_id": self._feeder_id, "customer_id": name, **row._asdict()}
            for name, row in _only(self._rows, self._stored)
        ]
        connection = self._session.connection()
        if gone:
            each = delete(Declaration).where(
                Declaration.feeder_id == self._feeder_id,
                Declaration.customer_id == bindparam("name"),
                Declaration.valid_from == bindparam("start"),
            )
            connection.execute(each, gone)
        connection.execute(insert(Declaration), new)
        # The caller may hold rows that have just been replaced under the same keys.
        for held in [each for each in self._session if isinstance(each, Declaration)]:
            self._session.expunge(held)

    def warnings(self) -> list[Notice]:
        if not (names := some_of(self._left_cohort)):
            return []
        message = (
            f"the cohort loses {names} where the earlier declaration ends, as `coordinated` is "
            "left out: send it as true to stay, or as false to leave"
        )
        return [Notice(code="leaves_cohort", message=message)]


def _kept_membership(replaced: list[_Row], span: Span) -> Iterator[tuple[Span, bool]]:
    """The span in parts, each with whether the customer was coordinated then."""
    reached = span.start
    for kept in common([span], _coordinated(replaced)):
        if kept.start > reached:
            yield Span(reached, kept.start), False
        yield kept, True
        reached = kept.end
    if reached < span.end:
        yield Span(reached, span.end), False


def _outlasts_membership(rows: list[_Row], span: Span) -> bool:
    """Whether the span covers undeclared time that follows a coordinated declaration."""
    following = [*(row.valid_from for row in rows[1:]), span.end]
    return any(
        row.capability["coordinated"] and max(row.valid_until, span.start) < next_start
        for row, next_start in zip(rows, following, strict=False)
    )


def _coordinated(rows: list[_Row]) -> list[Span]:
    return [Span(row.valid_from, row.valid_until) for row in rows if row.capability["coordinated"]]


def _is_greater(new: Json, old: Json) -> bool:
    is_rated_anew: bool = new["rating_kva"] != old["rating_kva"]
    return is_rated_anew or any(
        new[side] > old[side] for side in ("max_export_kw", "max_import_kw")
    )


def _only(
    these: Mapping[str, list[_Row]], others: Mapping[str, list[_Row]]
) -> Iterator[tuple[str, _Row]]:
    for name, rows in these.items():
        shared = set(map(id, others[name]))
        yield from ((name, row) for row in rows if id(row) not in shared)
