"""Envelopes over a span of time, without gaps: one customer's, or many at once."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import FromClause, Select, String, select
from sqlalchemy.orm import Session

from app.intervals import LONGEST_INTERVAL, Span
from app.operations.access import Principal
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import (
    whole_intervals,
    with_gaps_filled,
)
from app.operations.envelopes.served import designed, serve_customer, undesigned
from app.operations.envelopes.stored import CUSTOMER_ROW
from app.operations.paging import BY_NAME_AND_TIME, PageRequest
from app.operations.publications import IS_ON_SKY, IS_SERVED, overlapping
from app.schemas.common import Page
from app.schemas.envelopes import CustomerRow, ServedEnvelope, Validity
from app.store.batches import Batched
from app.store.columns import UtcDateTime
from app.store.tables import Customer, CustomerSet, Feeder, Publication

# What `designed` is made from, as columns to select.
VALIDITY = (
    Publication.start,
    Publication.end,
    Publication.run_id,
    Publication.status,
    Publication.final_at,
    IS_ON_SKY,
)


def page_of_envelopes(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    customers: Sequence[Customer],
    span: Span,
    page: PageRequest,
    now: datetime,
) -> Page[ServedEnvelope]:
    """By time, then by customer id.

    A page ends with a whole interval, which therefore comes from one design, unless its limit is
    too small for even one.
    """
    if not customers:
        return Page(items=[])
    first_id, start = page.after(BY_NAME_AND_TIME) or ("", span.start)
    if start >= span.end:
        return Page(items=[])
    reach = Span(start, min(span.end, start + (page.limit // len(customers) + 1) * feeder.interval))
    by_id = sorted(customers, key=lambda customer: customer.id)
    items: list[ServedEnvelope] = []
    for envelopes in envelopes_by_interval(session, principal, feeder, by_id, reach, now):
        rest = [each for each in envelopes if each.id >= first_id]
        first_id, reached = "", envelopes[0].end
        if len(items) + len(rest) > page.limit:
            following = rest[0] if items else rest[page.limit]
            cursor = page.cursor_of((following.id, following.start))
            return Page(items=items or rest[: page.limit], next=cursor)
        items += rest
    more = reached < span.end
    return Page(items=items, next=page.cursor_of((by_id[0].id, reached)) if more else None)


def envelopes_by_interval(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    customers: Sequence[Customer],
    span: Span,
    now: datetime,
) -> Iterator[list[ServedEnvelope]]:
    """From the interval that holds the span's start to the one that reaches its end."""
    whole = whole_intervals(span, feeder.interval)
    published = _published(session, feeder, customers, whole, now)
    around = Span(whole.start - LONGEST_INTERVAL, whole.end + LONGEST_INTERVAL)
    overrides = overrides_over(session, [feeder.id], around)[feeder.id]
    for interval in with_gaps_filled(published, span, feeder.interval):
        if interval in published:
            validity, rows = published[interval]
        else:
            validity, rows = undesigned(interval, feeder.gate_of(interval.start), now), {}
        yield [serve_customer(principal, c, rows.get(c.id), validity, overrides) for c in customers]


def published_rows(
    session: Session, asked: Sequence[tuple[str, str, Span]], now: datetime
) -> list[dict[Span, tuple[Validity, CustomerRow | None]]]:
    """For each feeder, customer and span, the designed intervals. All are read in one statement."""
    values = [(f, c, span.start - LONGEST_INTERVAL, *span) for f, c, span in asked]
    return [
        {
            (interval := Span(start, end)): (
                designed(interval, run_id, status, final_at, one_sky, now),
                row,
            )
            for start, end, run_id, status, final_at, one_sky, row in rows
        }
        for rows in _ROWS.fetch_all(session, values)
    ]


def _rows_query(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    its_row = (CustomerSet.design_id == Publication.design_id) & (
        CustomerSet.customer_id == wanted.c.customer_id
    )
    return (
        select(*VALIDITY, CUSTOMER_ROW)
        .join_from(wanted, Publication, Publication.feeder_id == wanted.c.feeder_id)
        .outerjoin(CustomerSet, its_row)
        .where(IS_SERVED, Publication.start > wanted.c.earliest, Publication.start < wanted.c.until)
        .where(Publication.end > wanted.c.since)
    )


_ROWS = Batched(
    _rows_query,
    feeder_id=String(),
    customer_id=String(),
    earliest=UtcDateTime(),
    since=UtcDateTime(),
    until=UtcDateTime(),
)


def _published(
    session: Session, feeder: Feeder, customers: Sequence[Customer], span: Span, now: datetime
) -> dict[Span, tuple[Validity, dict[str, CustomerRow]]]:
    """Each designed interval's validity, and its rows by customer."""
    theirs = CustomerSet.customer_id.in_([customer.id for customer in customers])
    intervals: dict[Span, tuple[Validity, dict[str, CustomerRow]]] = {}
    for start, end, run_id, status, final_at, one_sky, customer_id, row in session.execute(
        select(*VALIDITY, CustomerSet.customer_id, CUSTOMER_ROW)
        .select_from(Publication)
        .outerjoin(CustomerSet, (CustomerSet.design_id == Publication.design_id) & theirs)
        .where(overlapping(feeder.id, span))
    ):
        if (interval := Span(start, end)) not in intervals:
            intervals[interval] = designed(interval, run_id, status, final_at, one_sky, now), {}
        intervals[interval][1][customer_id] = row
    return intervals
