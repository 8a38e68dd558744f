"""Storing and listing readings. They are no input of a design, so they need no lock."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta

from pydantic import TypeAdapter
from sqlalchemy import ColumnElement, and_, select, tuple_
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import Span, rfc3339
from app.operations.access import Principal, find_customer, visible_customers
from app.operations.inputs.feeder_facts import feeder_facts, watts_warnings
from app.operations.paging import PageRequest
from app.schemas.common import Page, Text, Time
from app.schemas.keys import Role
from app.schemas.measurements import LONGEST_READING, Reading, ReadingsReceipt, StoredReading
from app.store.database import insert_or_update
from app.store.tables import Customer, Feeder, Measurement
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import count_of

_CLOCK_SKEW = timedelta(minutes=5)
_BY_PLACE = TypeAdapter[tuple[datetime, str, datetime]](tuple[Time, Text, Time])

Identity = tuple[str, datetime, datetime]  # customer, start, end


def post_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    readings: Sequence[Reading],
    now: datetime,
) -> ReadingsReceipt:
    """Check one or more readings against the principal's customers, and store them."""
    facts = feeder_facts(session, feeder, principal)
    if faults := list(_faults(readings, facts.plausible_kw)):
        has_unknown = any(each.customer not in facts.plausible_kw for each in readings)
        raise (NotFoundError if has_unknown and facts.has_hidden_customers else InputError)(*faults)
    powers_kw = ((each.customer, each.site_kw) for each in readings)
    warnings = watts_warnings(facts, "site_kw", powers_kw)
    return store_readings(session, principal, feeder, readings, warnings, now)


def store_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    readings: Sequence[Reading],
    warnings: Sequence[Notice],
    now: datetime,
) -> ReadingsReceipt:
    """For readings that have been checked."""
    span = Span(min(each.start for each in readings), max(each.end for each in readings))
    stored = _stored(session, feeder, {each.customer for each in readings}, span)
    is_operator = principal.role is Role.OPERATOR
    rows, replaced, overruled = [], 0, 0
    for reading in sorted(readings, key=_identity):  # one order, so writers can't deadlock
        if (old := stored.get(_identity(reading))) is not None:
            differs = old[1:] != (reading.site_kw, reading.site_kvar, reading.voltage_v)
            if old[0] == Role.OPERATOR and not is_operator:
                overruled += differs
                continue
            replaced += differs
        rows.append(
            reading.model_dump(exclude={"customer"})
            | {"feeder_id": feeder.id, "customer_id": reading.customer}
            | {"reported_by": principal.role, "key_id": principal.key_id, "received_at": now}
        )
    may_replace = None if is_operator else Measurement.reported_by != Role.OPERATOR
    insert_or_update(session, Measurement, rows, may_replace)
    return ReadingsReceipt(
        readings=len(readings),
        replaced=replaced,
        start=span.start,
        end=span.end,
        warnings=[*warnings, *_storing_warnings(readings, overruled, now)],
    )


def list_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    span: Span,
    page: PageRequest,
    customer_id: str | None,
) -> Page[StoredReading]:
    order = (Measurement.start, Measurement.customer_id, Measurement.end)
    query = select(Measurement).join(Customer).where(taken_in(feeder.id, span))
    query = query.where(visible_customers(principal, feeder.id))
    if customer_id is not None:
        find_customer(session, principal, feeder.id, customer_id)
        query = query.where(Measurement.customer_id == customer_id)
    if after := page.after(_BY_PLACE):
        query = query.where(tuple_(*order) > after)
    found = session.scalars(query.order_by(*order).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: (row.start, row.customer_id, row.end))
    items = [
        StoredReading(
            customer=row.customer_id,
            **{
                name: getattr(row, name)
                for name in StoredReading.model_fields.keys() - {"customer"}
            },
        )
        for row in rows
    ]
    return Page(items=items, next=cursor)


def taken_in(feeder_id: str, span: Span) -> ColumnElement[bool]:
    """A filter on `Measurement`. The bound on `start` keeps history out of the index scan."""
    return and_(
        Measurement.feeder_id == feeder_id,
        Measurement.start > span.start - LONGEST_READING,
        Measurement.start < span.end,
        Measurement.end > span.start,
    )


def _identity(reading: Reading) -> Identity:
    return reading.customer, reading.start, reading.end


def _stored(
    session: Session, feeder: Feeder, customer_ids: Collection[str], span: Span
) -> dict[Identity, tuple[object, ...]]:
    """Who reported each, and then its figures."""
    identity = (Measurement.customer_id, Measurement.start, Measurement.end)
    figures = (Measurement.site_kw, Measurement.site_kvar, Measurement.voltage_v)
    query = select(*identity, Measurement.reported_by, *figures).where(
        Measurement.feeder_id == feeder.id,
        Measurement.start >= span.start,
        Measurement.start < span.end,
        Measurement.customer_id.in_(customer_ids),
    )
    return {(row[0], row[1], row[2]): tuple(row[3:]) for row in session.execute(query)}


def _faults(readings: Sequence[Reading], customer_ids: Collection[str]) -> Iterator[InputProblem]:
    first_at: dict[Identity, int] = {}
    for index, reading in enumerate(readings):
        where = f"readings[{index}]"
        if reading.customer not in customer_ids:
            yield InputProblem(f"{where}.customer", f"there is no customer {reading.customer!r}")
        elif (first := first_at.setdefault(_identity(reading), index)) != index:
            yield InputProblem(where, f"has the same customer, start and end as readings[{first}]")


def _storing_warnings(
    readings: Sequence[Reading], overruled: int, now: datetime
) -> Iterator[Notice]:
    if overruled:
        message = f"the operator's figures were kept for {count_of(overruled, 'reading')}"
        yield Notice(code="overruled", message=message)
    if (last := max(each.end for each in readings)) > now + _CLOCK_SKEW:
        message = f"readings run until {rfc3339(last)}, which is to come: check the clock and zone"
        yield Notice(code="in_the_future", message=message)
