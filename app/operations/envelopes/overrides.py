"""Setting, lifting and finding overrides. They are no input of a design: they apply on reading."""

import secrets
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime

from sqlalchemy import literal, select, tuple_
from sqlalchemy.orm import Session

from app.errors import not_found
from app.intervals import Span
from app.operations.access import Principal
from app.operations.inputs.customers import load_customers
from app.operations.paging import BY_NAME_AND_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.overrides import NewOverride, OverrideState
from app.store.columns import UtcDateTime
from app.store.tables import Feeder, Override
from solver_core.errors import InputError, InputProblem


def set_override(
    session: Session, principal: Principal, feeder: Feeder, new: NewOverride, now: datetime
) -> OverrideState:
    known = load_customers(session, feeder)
    faults = [
        InputProblem(f"customers[{index}]", f"there is no customer {name!r}")
        for index, name in enumerate(new.customers or ())
        if name not in known
    ]
    if new.end <= new.start:
        faults.append(InputProblem("end", "must be after start"))
    if new.export_kw is None and new.import_kw is None:
        faults.append(
            InputProblem("export_kw", "or import_kw is required: there is nothing to cap")
        )
    if faults:
        raise InputError(*faults)
    override = Override(
        **new.model_dump(exclude={"customers"}),
        customers=new.customers and list(dict.fromkeys(new.customers)),
        id=secrets.token_hex(8),
        feeder_id=feeder.id,
        created_at=now,
        created_by=principal.key_id,
    )
    session.add(override)
    return OverrideState.model_validate(override)


def lift_override(session: Session, feeder: Feeder, override_id: str, now: datetime) -> None:
    override = session.get(Override, override_id, with_for_update=True)
    if override is None or override.feeder_id != feeder.id or override.lifted_at:
        raise not_found("override", override_id)
    override.lifted_at = now


def list_overrides(
    session: Session, feeder: Feeder, span: Span, page: PageRequest, *, include_lifted: bool
) -> Page[OverrideState]:
    order = (Override.start, Override.id)
    query = select(Override).where(
        Override.feeder_id == feeder.id, Override.end > span.start, Override.start < span.end
    )
    if not include_lifted:
        query = query.where(Override.lifted_at.is_(None))
    if after := page.after(BY_NAME_AND_TIME):
        last = tuple_(literal(after[1], UtcDateTime), literal(after[0]))
        query = query.where(tuple_(*order) > last)
    found = session.scalars(query.order_by(*order).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: (row.id, row.start))
    return Page(items=[OverrideState.model_validate(row) for row in rows], next=cursor)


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
