"""Declarations of what customers' devices can do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import TypeVar

from sqlalchemy import literal, select, tuple_
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import EARLIEST, LATEST, Span, interval_at
from app.operations.access import Principal, visible_customers
from app.operations.inputs.changes import ALL_TIME, note_change
from app.operations.inputs.curve_changes import changing_curves, check_curves
from app.operations.inputs.customers import load_customers, naming_faults
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.given_curves import GivenCurve
from app.operations.inputs.inverters import Inverters
from app.operations.inputs.networks import require_network
from app.operations.paging import BY_NAME_AND_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.customers import DeclaredCapability, NewDeclaration
from app.store.columns import UtcDateTime
from app.store.tables import Customer, Declaration, DeclaredCurve, Feeder, StoredCurve
from solver_core.errors import InputError, InputProblem

Dated = TypeVar("Dated", Declaration, DeclaredCurve)


def declare(
    session: Session, principal: Principal, feeder: Feeder, new: NewDeclaration, now: datetime
) -> None:
    declare_all(session, principal, feeder, [new], now)


def declare_all(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    parts: Sequence[NewDeclaration],
    now: datetime,
    around_part: Callable[[int], AbstractContextManager[None]] = lambda _: nullcontext(),
) -> None:
    """As one change. `around_part` is given each part's index, so that it can reword faults."""
    require_network(feeder)
    named = {capability.id for part in parts for capability in part.customers}
    with changing_curves(session, feeder, named, now):
        for index, part in enumerate(parts):
            with around_part(index):
                _declare(session, principal, feeder, part, now)


def _declare(
    session: Session, principal: Principal, feeder: Feeder, new: NewDeclaration, now: datetime
) -> None:
    span = Span(new.valid_from or EARLIEST, new.valid_until or LATEST)
    customers = load_customers(session, feeder, principal)
    _check(new, span, customers, principal)
    replaced = declarations_over(session, feeder, span, [each.id for each in new.customers])
    no_greater = _no_greater(new, replaced, customers)
    _make_room(session, replaced, span)
    session.add_all(
        Declaration(
            feeder_id=feeder.id,
            customer_id=capability.id,
            valid_from=span.start,
            valid_until=span.end,
            capability=capability.model_dump(exclude={"id", "volt_var"}),
            declared_by=principal.role,
            declared_at=now,
        )
        for capability in new.customers
    )
    # Readings are judged by the curve of their time, so the past keeps its own.
    ahead = Span(max(span.start, interval_at(now, feeder.interval).start), span.end)
    _declare_curves(session, feeder, new, customers, ahead)
    for capability in new.customers:
        customer = customers[capability.id]
        if not customer.has_device and (capability.max_export_kw or capability.max_import_kw):
            customer.has_device, span = True, ALL_TIME  # it is there outside the declaration too
    note_change(session, feeder, now, span)
    named = [customers[each.id] for each in new.customers]
    find_unreserved(
        session, feeder, named, Span(max(span.start, now), span.end), no_greater=no_greater
    )


def _declare_curves(
    session: Session,
    feeder: Feeder,
    new: NewDeclaration,
    customers: dict[str, Customer],
    span: Span,
) -> None:
    given = {
        index: (customers[each.id], GivenCurve.of(each.volt_var, each.rating_kva))
        for index, each in enumerate(new.customers)
        if each.volt_var
    }
    if given and span.end > span.start:
        named = [customer.id for customer, _ in given.values()]
        _make_room(session, _rows_over(session, DeclaredCurve, feeder, span, named), span)
        session.add_all(
            DeclaredCurve(
                feeder_id=feeder.id,
                customer_id=customer.id,
                valid_from=span.start,
                valid_until=span.end,
                **curve._asdict(),
            )
            for customer, curve in given.values()
        )
    check_curves(session, feeder, given, "rating_kva", span)


def declarations_over(
    session: Session, feeder: Feeder, span: Span, customer_ids: Sequence[str] | None = None
) -> Sequence[Declaration]:
    return _rows_over(session, Declaration, feeder, span, customer_ids)


def in_force_at(declarations: Sequence[Declaration], start: datetime) -> dict[str, Declaration]:
    return {
        each.customer_id: each
        for each in declarations
        if each.valid_from <= start < each.valid_until
    }


def list_capabilities(
    session: Session, principal: Principal, feeder: Feeder, span: Span, page: PageRequest
) -> Page[DeclaredCapability]:
    order = (Declaration.customer_id, Declaration.valid_from)
    query = (
        select(Declaration)
        .join(Customer)
        .where(visible_customers(principal, feeder.id))
        .where(Declaration.valid_from < span.end, Declaration.valid_until > span.start)
    )
    if after := page.after(BY_NAME_AND_TIME):
        last = tuple_(literal(after[0]), literal(after[1], UtcDateTime))
        query = query.where(tuple_(*order) > last)
    found = session.scalars(query.order_by(*order).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: (row.customer_id, row.valid_from))
    inverters = Inverters(session, feeder, span, {row.customer_id for row in rows})
    items = [
        DeclaredCapability(
            id=row.customer_id,
            volt_var=_declared_curve(inverters, row, span),
            valid_from=None if row.valid_from == EARLIEST else row.valid_from,
            valid_until=None if row.valid_until == LATEST else row.valid_until,
            declared_at=row.declared_at,
            **row.capability,
        )
        for row in rows
    ]
    return Page(items=items, next=cursor)


def _declared_curve(inverters: Inverters, row: Declaration, span: Span) -> StoredCurve | None:
    curve = inverters.declared_at(row.customer_id, max(row.valid_from, span.start))
    return curve.volt_var if curve else None


def _check(
    new: NewDeclaration, span: Span, customers: dict[str, Customer], principal: Principal
) -> None:
    named = [each.id for each in new.customers]
    faults = list(naming_faults("customers", named, customers))
    if not principal.sees_everything and not customers.keys() >= set(named):
        raise NotFoundError(*faults)
    if span.end <= span.start:
        faults.append(InputProblem("valid_until", "must be after valid_from"))
    for index, capability in enumerate(new.customers):
        customer = customers.get(capability.id)
        if capability.coordinated and customer and customer.aggregator is None:
            message = f"customer {customer.id!r} has no aggregator to coordinate it"
            faults.append(InputProblem(f"customers[{index}].coordinated", message))
    if faults:
        raise InputError(*faults)


def _no_greater(
    new: NewDeclaration, replaced: Sequence[Declaration], customers: dict[str, Customer]
) -> set[str]:
    """The known devices that it makes no more capable. An undeclared one has no bound."""
    declared = {each.id: each for each in new.customers}
    greater = {
        old.customer_id
        for old in replaced
        if declared[old.customer_id].max_export_kw > old.capability["max_export_kw"]
        or declared[old.customer_id].max_import_kw > old.capability["max_import_kw"]
        or declared[old.customer_id].rating_kva != old.capability["rating_kva"]
    }
    return {name for name in declared if customers[name].has_device} - greater


def _rows_over(
    session: Session,
    table: type[Dated],
    feeder: Feeder,
    span: Span,
    customer_ids: Sequence[str] | None,
) -> Sequence[Dated]:
    query = select(table).where(
        table.feeder_id == feeder.id, table.valid_from < span.end, table.valid_until > span.start
    )
    if customer_ids is not None:
        query = query.where(table.customer_id.in_(customer_ids))
    return session.scalars(query).all()


def _make_room(session: Session, replaced: Sequence[Dated], span: Span) -> None:
    remainders = [part for old in replaced for part in _parts_outside(old, span)]
    for old in replaced:
        session.delete(old)
    session.flush()
    session.add_all(remainders)


def _parts_outside(old: Dated, span: Span) -> Iterator[Dated]:
    columns = {name: getattr(old, name) for name in old.__mapper__.columns.keys()}  # noqa: SIM118
    if old.valid_from < span.start:
        yield type(old)(**columns | {"valid_until": span.start})
    if old.valid_until > span.end:
        yield type(old)(**columns | {"valid_from": span.end})
