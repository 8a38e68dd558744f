"""Reading envelopes: the published design where there is one, and otherwise the fallback."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import not_found
from app.intervals import LONGEST_INTERVAL, Span, interval_at
from app.operations.capabilities import declarations_over, in_force_at
from app.operations.customers import load_customers
from app.operations.paging import BY_TIME, PageRequest
from app.operations.publishing import overlapping
from app.schemas.common import Page
from app.schemas.envelopes import ServedCohortEnvelope, ServedEnvelope
from app.store.tables import CohortSet, Customer, CustomerSet, Feeder, Json, Publication

_INSTANT = timedelta(microseconds=1)


def customer_envelope(
    session: Session, feeder: Feeder, customer: Customer, at: datetime, now: datetime
) -> ServedEnvelope:
    return next(_customer_envelopes(session, feeder, customer, Span(at, at + _INSTANT), now))


def customer_schedule(
    session: Session,
    feeder: Feeder,
    customer: Customer,
    span: Span,
    page: PageRequest,
    now: datetime,
) -> Page[ServedEnvelope]:
    start = page.after(BY_TIME) or span.start
    within_reach = Span(start, min(span.end, start + page.rows_to_fetch * LONGEST_INTERVAL))
    envelopes = _customer_envelopes(session, feeder, customer, within_reach, now)
    items, cursor = page.cut(list(islice(envelopes, page.rows_to_fetch)), lambda item: item.end)
    return Page(items=items, next=cursor)


def cohort_envelope(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, now: datetime
) -> ServedCohortEnvelope:
    own = [c.id for c in load_customers(session, feeder).values() if c.aggregator == aggregator]
    published = overlapping(feeder.id, Span(at, at + _INSTANT))
    found = session.execute(
        select(Publication, CohortSet.envelope)
        .join(CohortSet, CohortSet.design_id == Publication.design_id)
        .where(published, CohortSet.aggregator == aggregator)
    ).first()
    if found and set(found[1]["members"]) <= set(own):
        return ServedCohortEnvelope(**found[1], **_designed(found[0], now))
    if found:
        # The polytope is safe only while the aggregator holds every member. Boxes always are.
        boxes = session.execute(
            select(Publication, CustomerSet.envelope)
            .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
            .where(published, CustomerSet.customer_id.in_(own))
            .order_by(CustomerSet.customer_id)
        ).all()
        if members := [box for _, box in boxes if box["cohort"] == aggregator]:
            return ServedCohortEnvelope(
                **_boxes(aggregator, members), **_designed(boxes[0][0], now)
            )
    interval = interval_at(at, feeder.interval)
    declared = in_force_at(declarations_over(session, feeder, interval, own), interval.start)
    idle = [
        {"id": name, "export_kw": 0.0, "import_kw": 0.0}
        for name in own
        if name in declared and declared[name].capability["coordinated"]
    ]
    if not idle:
        raise not_found("cohort", aggregator)
    return ServedCohortEnvelope(**_boxes(aggregator, idle), **_undesigned(feeder, interval, now))


def _customer_envelopes(
    session: Session, feeder: Feeder, customer: Customer, span: Span, now: datetime
) -> Iterator[ServedEnvelope]:
    """From the envelope that holds the span's start to the one that reaches its end, gapless."""
    # A little more than the span is read, as fallbacks are cut to fit between designs of the time
    # before a change of the interval's length.
    first, last = (
        interval_at(span.start, feeder.interval),
        interval_at(span.end - _INSTANT, feeder.interval),
    )
    designed = session.execute(
        select(Publication, CustomerSet.envelope)
        .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
        .where(overlapping(feeder.id, Span(first.start, last.end)))
        .where(CustomerSet.customer_id == customer.id)
        .order_by(Publication.start.desc())
    ).all()
    pending, reached = list(designed), first.start
    while reached < span.end:
        if pending and pending[-1][0].start <= reached:
            publication, row = pending.pop()
            envelope = ServedEnvelope(**row, **_designed(publication, now))
        else:
            end = interval_at(reached, feeder.interval).end
            gap = Span(reached, min(end, pending[-1][0].start) if pending else end)
            envelope = ServedEnvelope(**_fallback(customer), **_undesigned(feeder, gap, now))
        reached = envelope.end
        if reached > span.start:
            yield envelope


def _designed(publication: Publication, now: datetime) -> Json:
    return {
        "start": publication.start,
        "end": publication.end,
        "run_id": publication.run_id,
        "status": publication.status,
        "provisional": now < publication.final_at,
        "source": "design",
    }


def _undesigned(feeder: Feeder, interval: Span, now: datetime) -> Json:
    return {
        **interval._asdict(),
        "run_id": None,
        "status": None,
        "provisional": now < feeder.gate_of(interval.start),
        "source": "fallback",
    }


def _fallback(customer: Customer) -> Json:
    return {
        "id": customer.id,
        "cohort": None,
        "export_kw": 0.0,
        "import_kw": 0.0,
        "q_setpoint_kvar": 0.0,
        "site_export_kw": customer.fallback_export_kw,
        "site_import_kw": customer.fallback_import_kw,
        "polygon": [(0.0, 0.0)],
        "export_limited_by": None,
        "import_limited_by": None,
    }


def _boxes(aggregator: str, members: Sequence[Json]) -> Json:
    """A cohort's row whose set is its members' boxes, at zero reactive power."""
    count = len(members)
    both_ways = [
        [sign if column == row else 0.0 for column in range(count)]
        for sign in (1.0, -1.0)
        for row in range(count)
    ]
    zeros = [[0.0] * count] * (2 * count)
    export_kw, import_kw = ([each[side] for each in members] for side in ("export_kw", "import_kw"))
    return {
        "id": aggregator,
        "members": [each["id"] for each in members],
        "export_kw": sum(export_kw),
        "import_kw": sum(import_kw),
        "halfspaces": {
            "a_p": both_ways + zeros,
            "a_q": zeros + both_ways,
            "b": export_kw + import_kw + [0.0] * (2 * count),
        },
    }
