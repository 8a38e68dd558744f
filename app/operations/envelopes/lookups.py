"""Single envelopes, which devices poll for. Many callers' are read in one statement."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import FromClause, Select, String, and_, case, exists, func, select
from sqlalchemy.orm import Session, aliased

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.access import Principal, may_see_customer
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import (
    gap_at,
)
from app.operations.envelopes.served import designed, serve_customer, undesigned
from app.operations.envelopes.stored import CUSTOMER_ROW
from app.operations.publications import IS_ON_SKY
from app.schemas.envelopes import CustomerRow, ServedEnvelope
from app.store.batches import Batched
from app.store.columns import UtcDateTime
from app.store.tables import Customer, CustomerSet, Feeder, Override, Publication


class Lookup(NamedTuple):
    principal: Principal
    feeder_id: str
    customer_id: str
    at: datetime
    now: datetime


class _Found(NamedTuple):
    """A customer, its feeder's schedule, and the last design that starts by the time asked for."""

    id: str
    aggregator: str | None
    fallback_export_kw: float
    fallback_import_kw: float
    interval_minutes: int
    gate_closure_minutes: int
    start: datetime | None
    end: datetime | None
    run_id: str
    status: str
    final_at: datetime
    one_sky: bool
    row: CustomerRow | None
    next_start: datetime | None
    may_be_overridden: bool


def look_up_envelopes(session: Session, lookups: Sequence[Lookup]) -> list[ServedEnvelope | None]:
    """None where there is no such customer, or it is another party's."""
    asked = [(each.feeder_id, each.customer_id, each.at) for each in lookups]
    found = [_Found(*row) if row else None for row in _ENVELOPES.fetch(session, asked)]
    flagged = [
        each for each, row in zip(lookups, found, strict=True) if row and row.may_be_overridden
    ]
    overrides: dict[str, list[Override]] = {}
    if flagged:
        times = [each.at for each in flagged]
        around = Span(min(times) - LONGEST_INTERVAL, max(times) + LONGEST_INTERVAL)
        overrides = overrides_over(session, {each.feeder_id for each in flagged}, around)
    return [
        _serve(each, row, overrides.get(each.feeder_id, ()))
        if row and may_see_customer(each.principal, each.feeder_id, row.id, row.aggregator)
        else None
        for each, row in zip(lookups, found, strict=True)
    ]


def _serve(lookup: Lookup, found: _Found, overrides: Sequence[Override]) -> ServedEnvelope:
    if found.start and found.end and found.end > lookup.at:
        interval = Span(found.start, found.end)
        validity = designed(
            interval, found.run_id, found.status, found.final_at, found.one_sky, lookup.now
        )
        return serve_customer(lookup.principal, found, found.row, validity, overrides)
    gap = gap_at(lookup.at, timedelta(minutes=found.interval_minutes), found.end, found.next_start)
    final_at = gap.start - timedelta(minutes=found.gate_closure_minutes)
    validity = undesigned(gap, final_at, lookup.now)
    return serve_customer(lookup.principal, found, None, validity, overrides)


def _query(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    """Every step is one probe of an index, however much history is stored."""
    other = aliased(Publication)
    on_feeder = (other.feeder_id == wanted.c.feeder_id) & other.withdrawn_at.is_(None)
    latest = select(other.design_id).where(on_feeder, other.start <= wanted.c.at)
    latest_id = latest.order_by(other.start.desc()).limit(1).scalar_subquery()
    following = select(func.min(other.start)).where(on_feeder, other.start > wanted.c.at)
    overridden = exists().where(
        Override.feeder_id == wanted.c.feeder_id,
        Publication.start.is_(None) | (Override.end > Publication.start),
    )
    in_a_gap = Publication.end.is_(None) | (Publication.end <= wanted.c.at)
    its_row = (
        CustomerSet.design_id == Publication.design_id,
        CustomerSet.customer_id == Customer.id,
    )
    columns: list[Any] = [
        Customer.id,
        Customer.aggregator,
        Customer.fallback_export_kw,
        Customer.fallback_import_kw,
        Feeder.interval_minutes,
        Feeder.gate_closure_minutes,
        Publication.start,
        Publication.end,
        Publication.run_id,
        Publication.status,
        Publication.final_at,
        IS_ON_SKY,
        CUSTOMER_ROW,
        case((in_a_gap, following.scalar_subquery())),
        overridden,
    ]
    return (
        select(*columns)
        .select_from(wanted)
        .join(
            Customer,
            and_(Customer.feeder_id == wanted.c.feeder_id, Customer.id == wanted.c.customer_id),
        )
        .join(Feeder, Feeder.id == wanted.c.feeder_id)
        .outerjoin(Publication, Publication.design_id == latest_id)
        .outerjoin(CustomerSet, and_(*its_row))
        .where(Customer.position.is_not(None))
    )


_ENVELOPES = Batched(_query, feeder_id=String(), customer_id=String(), at=UtcDateTime())
