"""Setting, lifting and finding overrides. They are no input of a design: they apply on reading."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import datetime
from typing import TypeVar

from sqlalchemy import Select, bindparam, literal, select, tuple_
from sqlalchemy.orm import Session

from app.errors import not_found
from app.intervals import LONGEST_INTERVAL, Span
from app.operations.access import Principal
from app.operations.inputs.customers import load_customers
from app.operations.paging import BY_NAME_AND_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.overrides import NewOverride, OverrideState, OverrideTerms
from app.store.columns import UtcDateTime
from app.store.tables import Feeder, FleetOverride, Override
from solver_core.errors import InputError, InputProblem

Listed = TypeVar("Listed", Override, FleetOverride)


def set_override(
    session: Session, principal: Principal, feeder: Feeder, new: NewOverride, now: datetime
) -> OverrideState:
    known = load_customers(session, feeder)
    unknown = [
        InputProblem(f"customers[{index}]", f"there is no customer {name!r}")
        for index, name in enumerate(new.customers or ())
        if name not in known
    ]
    if problems := [*unknown, *problems_in(new)]:
        raise InputError(*problems)
    override = Override(
        **new.model_dump(exclude={"customers"}),
        customers=new.customers and list(dict.fromkeys(new.customers)),
        id=new_override_id(),
        feeder_id=feeder.id,
        created_at=now,
        created_by=principal.key_id,
    )
    session.add(override)
    return OverrideState.model_validate(override)


def problems_in(terms: OverrideTerms) -> Iterator[InputProblem]:
    if terms.end <= terms.start:
        yield InputProblem("end", "must be after start")
    caps_kw = (terms.export_kw, terms.import_kw, terms.generation_kw, terms.consumption_kw)
    if not terms.disconnect and all(each is None for each in caps_kw):
        others = "import_kw, generation_kw, consumption_kw or disconnect"
        yield InputProblem("export_kw", f"or {others} is required: there is nothing to cap")
    if terms.randomize_start_s and not terms.exact_times:
        yield InputProblem("randomize_start_s", "needs exact_times")


def new_override_id() -> str:
    return secrets.token_hex(8)


def lift_override(session: Session, feeder: Feeder, override_id: str, now: datetime) -> None:
    override = session.get(Override, override_id, with_for_update=True)
    if override is None or override.feeder_id != feeder.id or override.lifted_at:
        raise not_found("override", override_id)
    override.lifted_at = now


def list_overrides(
    session: Session, feeder: Feeder, span: Span, page: PageRequest, *, include_lifted: bool
) -> Page[OverrideState]:
    query = page_query(Override, span, page, include_lifted=include_lifted)
    found = session.scalars(query.where(Override.feeder_id == feeder.id)).all()
    rows, cursor = page.cut(found, lambda row: (row.id, row.start))
    return Page(items=[OverrideState.model_validate(row) for row in rows], next=cursor)


def page_query(
    table: type[Listed], span: Span, page: PageRequest, *, include_lifted: bool
) -> Select[Listed]:
    """Those that overlap the span, the earliest first."""
    order = (table.start, table.id)
    query = select(table).where(table.end > span.start, table.start < span.end)
    if not include_lifted:
        query = query.where(table.lifted_at.is_(None))
    if after := page.after(BY_NAME_AND_TIME):
        last = tuple_(literal(after[1], UtcDateTime), literal(after[0]))
        query = query.where(tuple_(*order) > last)
    return query.order_by(*order).limit(page.rows_to_fetch)


def overrides_over(
    session: Session, feeder_ids: Collection[str], span: Span
) -> dict[str, list[Override]]:
    """By feeder, those that may bear on an interval inside the span."""
    found: dict[str, list[Override]] = defaultdict(list)
    for override in session.scalars(
        select(Override).where(
            Override.feeder_id.in_(feeder_ids),
            Override.end > span.start,
            Override.start < span.end,
            Override.lifted_at.is_(None) | (Override.lifted_at > span.start),
        )
    ):
        found[override.feeder_id].append(override)
    return found


def standing_overrides(
    session: Session, feeder_ids: Collection[str], now: datetime
) -> dict[str, list[Override]]:
    """By feeder, those that may bear on the present interval or a later one."""
    found: dict[str, list[Override]] = defaultdict(list)
    if feeder_ids:
        asked = {"feeder_ids": list(feeder_ids), "since": now - LONGEST_INTERVAL}
        for override in session.scalars(_STANDING, asked):
            found[override.feeder_id].append(override)
    return found


_STANDING = select(Override).where(
    Override.feeder_id.in_(bindparam("feeder_ids", expanding=True)),
    Override.end > bindparam("since"),
    Override.lifted_at.is_(None),
)
