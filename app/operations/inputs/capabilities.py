"""Declarations of what customers' devices can do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import TypeVar

from sqlalchemy import literal, select, tuple_
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import EARLIEST, LATEST, Span, common, interval_at
from app.operations.access import Principal, visible_customers
from app.operations.inputs.changes import ALL_TIME, note_change
from app.operations.inputs.curve_changes import changing_curves, check_curves
from app.operations.inputs.customers import load_customers, naming_faults
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.feeder_facts import feeder_facts, watts_warnings
from app.operations.inputs.given_curves import GivenCurve
from app.operations.inputs.inverters import Inverters
from app.operations.inputs.networks import require_network
from app.operations.inputs.period_faults import naming_period
from app.operations.inputs.timelines import Timelines
from app.operations.paging import BY_NAME_AND_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.customers import (
    DeclarationReceipt,
    DeclaredCapability,
    NewDeclaration,
    NewDeclarations,
)
from app.store.columns import UtcDateTime
from app.store.tables import Customer, Declaration, DeclaredCurve, Feeder, StoredCurve
from solver_core.errors import InputError, InputProblem

Dated = TypeVar("Dated", Declaration, DeclaredCurve)

_POWERS = ("max_export_kw", "max_import_kw", "max_inject_kvar", "max_absorb_kvar", "rating_kva")


def declare(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    new: NewDeclaration | NewDeclarations,
    now: datetime,
) -> DeclarationReceipt:
    """What a program sends, which is questioned where a table would be refused."""
    if isinstance(new, NewDeclaration):
        receipt = declare_all(session, principal, feeder, [new], now)
    else:
        _refuse_overlaps(parts := new.periods)
        receipt = declare_all(
            session, principal, feeder, parts, now, lambda n: naming_period(n, parts[n].valid_from)
        )
    facts = feeder_facts(session, feeder, principal)
    for field in _POWERS:
        powers = ((each.id, getattr(each, field) or 0.0) for each in receipt.customers)
        receipt.warnings += watts_warnings(facts, field, powers)
    return receipt


def declare_all(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    parts: Sequence[NewDeclaration],
    now: datetime,
    around_part: Callable[[int], AbstractContextManager[None]] = lambda _: nullcontext(),
) -> DeclarationReceipt:
    """As one change. `around_part` is given each part's index, so that it can reword faults."""
    require_network(feeder)
    customers = load_customers(session, feeder, principal)
    for index, part in enumerate(parts):
        with around_part(index):
            _check(part, customers, principal)
    named = {each.id: customers[each.id] for part in parts for each in part.customers}
    spans = common(map(_span_of, parts))
    whole = Span(spans[0].start, spans[-1].end)
    with changing_curves(session, feeder, named, now):
        timelines = Timelines(session, feeder, named, whole)
        entries = [
            timelines.declare(each, _span_of(part), principal.role, now)
            for part in parts
            for each in part.customers
        ]
        timelines.store()
        for index, part in enumerate(parts):
            with around_part(index):
                _declare_curves(session, feeder, part, customers, now)
        no_greater = {name for name in named if named[name].has_device} - timelines.more_capable
        for each in entries:
            if not named[each.id].has_device and (each.max_export_kw or each.max_import_kw):
                # It is there outside the declaration too.
                named[each.id].has_device, spans, whole = True, [ALL_TIME], ALL_TIME
        for span in spans:
            note_change(session, feeder, now, span)
        ahead = Span(max(whole.start, now), whole.end)
        find_unreserved(session, feeder, named.values(), ahead, no_greater=no_greater)
    return DeclarationReceipt.spanning(parts, entries, timelines.warnings())


def _span_of(part: NewDeclaration) -> Span:
    return Span(part.valid_from or EARLIEST, part.valid_until or LATEST)


def _refuse_overlaps(parts: Sequence[NewDeclaration]) -> None:
    latest: dict[str, int] = {}
    for index in sorted(range(len(parts)), key=lambda at: _span_of(parts[at])):
        start, faults = _span_of(parts[index]).start, []
        for at, each in enumerate(parts[index].customers):
            other, latest[each.id] = latest.get(each.id, index), index
            if other != index and _span_of(parts[other]).end > start:
                message = f"customer {each.id!r} is in periods[{other}] for the same time"
                faults.append(InputProblem(f"customers[{at}].id", message))
        if faults:
            with naming_period(index, parts[index].valid_from):
                raise InputError(*faults)


def _declare_curves(
    session: Session,
    feeder: Feeder,
    new: NewDeclaration,
    customers: dict[str, Customer],
    now: datetime,
) -> None:
    # Readings are judged by the curve of their time, so the past keeps its own.
    start, end = _span_of(new)
    span = Span(max(start, interval_at(now, feeder.interval).start), end)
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


def _check(new: NewDeclaration, customers: dict[str, Customer], principal: Principal) -> None:
    named, span = [each.id for each in new.customers], _span_of(new)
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


def _make_room(session: Session, replaced: Sequence[DeclaredCurve], span: Span) -> None:
    remainders = [part for old in replaced for part in _parts_outside(old, span)]
    for old in replaced:
        session.delete(old)
    session.flush()
    session.add_all(remainders)


def _parts_outside(old: DeclaredCurve, span: Span) -> Iterator[DeclaredCurve]:
    columns = {name: getattr(old, name) for name in old.__mapper__.columns.keys()}  # noqa: SIM118
    if old.valid_from < span.start:
        yield DeclaredCurve(**columns | {"valid_until": span.start})
    if old.valid_until > span.end:
        yield DeclaredCurve(**columns | {"valid_from": span.end})
