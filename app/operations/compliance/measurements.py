"""Storing readings. They are no input of a design, so the feeder need not be locked."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, and_, select
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import Span, rfc3339
from app.operations.access import Principal
from app.operations.feeder_facts import feeder_facts
from app.schemas.keys import Role
from app.schemas.measurements import LONGEST_READING, Reading, ReadingsReceipt
from app.store.database import insert_or_update
from app.store.tables import Feeder, Measurement
from app.tables.feeder_facts import FeederFacts
from solver_core.errors import Fault, InputError
from solver_core.formats.result import Notice
from solver_core.readers.notices import count_of, some_of

_CLOCK_SKEW = timedelta(minutes=5)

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
    return store_readings(
        session, principal, feeder, readings, _watts_warnings(readings, facts), now
    )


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


def _faults(readings: Sequence[Reading], customer_ids: Collection[str]) -> Iterator[Fault]:
    first_at: dict[Identity, int] = {}
    for index, reading in enumerate(readings):
        where = f"readings[{index}]"
        if reading.customer not in customer_ids:
            yield Fault(f"{where}.customer", f"there is no customer {reading.customer!r}")
        elif (first := first_at.setdefault(_identity(reading), index)) != index:
            yield Fault(where, f"has the same customer, start and end as readings[{first}]")


def _watts_warnings(readings: Sequence[Reading], facts: FeederFacts) -> list[Notice]:
    suspects = some_of(
        each.customer for each in readings if abs(each.site_kw) > facts.plausible_kw[each.customer]
    )
    message = f"site_kw is so large that it looks like watts for {suspects}"
    return [Notice(code="looks_like_watts", message=message)] if suspects else []


def _storing_warnings(
    readings: Sequence[Reading], overruled: int, now: datetime
) -> Iterator[Notice]:
    if overruled:
        message = f"the operator's figures were kept for {count_of(overruled, 'reading')}"
        yield Notice(code="overruled", message=message)
    if (last := max(each.end for each in readings)) > now + _CLOCK_SKEW:
        message = f"readings run until {rfc3339(last)}, which is to come: check the clock and zone"
        yield Notice(code="in_the_future", message=message)
