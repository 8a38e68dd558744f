"""A cohort's envelopes."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.errors import NotFoundError, not_found
from app.intervals import INSTANT, LONGEST_INTERVAL, Span, interval_at
from app.operations.envelopes.caps import Cap, cap_on, capped_halfspaces
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import whole_intervals, with_gaps_filled
from app.operations.envelopes.schedules import VALIDITY
from app.operations.envelopes.served import designed, undesigned
from app.operations.envelopes.stored import COHORT_ROW, CUSTOMER_ROW
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.paging import BY_TIME, PageRequest
from app.operations.publications import overlapping
from app.schemas.common import Page
from app.schemas.envelopes import CustomerRow, ServedCohortEnvelope, Validity
from app.store.tables import CohortSet, Customer, CustomerSet, Declaration, Feeder, Publication
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import CohortEnvelope, Halfspaces

# A set grows with the square of its members. This is a day of half hours for 70 of them.
_MOST_NUMBERS_IN_A_PAGE = 4_000_000
_USUAL_FACETS = 300

# By designed interval. There is no set where the design has none of the aggregator's members.
_DesignedSets = dict[Span, tuple[Validity, CohortEnvelope | None]]


def cohort_envelope(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, now: datetime
) -> ServedCohortEnvelope:
    own = own_customers(session, feeder, aggregator)
    for found in _envelopes(session, feeder, aggregator, own, Span(at, at + INSTANT), now):
        return found
    raise not_found("cohort", aggregator)


def page_of_cohort_envelopes(
    session: Session, feeder: Feeder, aggregator: str, span: Span, page: PageRequest, now: datetime
) -> Page[ServedCohortEnvelope]:
    """By time. Intervals in which the cohort has no members are left out."""
    own = own_customers(session, feeder, aggregator)
    members = _count_members(session, feeder, aggregator, span) or 1
    most = _MOST_NUMBERS_IN_A_PAGE // (2 * members * (4 * members + _USUAL_FACETS))
    reach, cursor = span_of_page(feeder, span, page, most)
    found = _envelopes(session, feeder, aggregator, own, reach, now)
    # A design that is longer than the feeder's present interval may lie across two pages.
    return Page(items=[e for e in found if not page.cursor or e.start >= reach.start], next=cursor)


def own_customers(session: Session, feeder: Feeder, aggregator: str) -> list[str]:
    own = [c.id for c in load_customers(session, feeder).values() if c.aggregator == aggregator]
    if not own:
        raise not_found("cohort", aggregator)
    return own


def span_of_page(
    feeder: Feeder, span: Span, page: PageRequest, most_intervals: int
) -> tuple[Span, str | None]:
    """The part of the span that a page covers, and the cursor of the next."""
    start = page.after(BY_TIME) or span.start
    if start >= span.end:
        raise InputError(InputProblem("cursor", "is beyond `to`"))
    count = max(1, min(page.limit, most_intervals))
    end = interval_at(start, feeder.interval).start + count * feeder.interval
    return Span(start, min(end, span.end)), page.cursor_of(end) if end < span.end else None


def require_members(named: Mapping[str, str], members: Collection[str]) -> None:
    """`named` gives the customer at each place in a request. None may be named twice."""
    faults, first_at = [], dict[str, str]()
    for where, name in named.items():
        if name not in members:
            faults.append(InputProblem(where, f"the cohort has no member {name!r}"))
        elif (first := first_at.setdefault(name, where)) != where:
            faults.append(InputProblem(where, f"{name!r} is named in {first} too"))
    if faults:
        raise (InputError if set(named.values()) <= set(members) else NotFoundError)(*faults)


def _capped_set(row: CohortEnvelope, caps: Sequence[Cap | None]) -> CohortEnvelope:
    # Loaded only here, to keep the optimiser out of the API's start-up.
    from app.operations.cohorts.programmes import largest_totals_kw
    from solver_core.polytope import Polytope

    halfspaces = capped_halfspaces(row.halfspaces, caps)
    export_kw, import_kw = largest_totals_kw(Polytope.from_halfspaces(halfspaces))
    return CohortEnvelope(
        id=row.id,
        members=row.members,
        export_kw=min(export_kw, row.export_kw),
        import_kw=min(import_kw, row.import_kw),
        halfspaces=halfspaces,
    )


def _envelopes(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], span: Span, now: datetime
) -> Iterator[ServedCohortEnvelope]:
    """In the intervals that the members' own envelopes have."""
    whole = whole_intervals(span, feeder.interval)
    around = Span(whole.start - LONGEST_INTERVAL, whole.end + LONGEST_INTERVAL)
    published = _designed_sets(session, feeder, aggregator, own, whole, now)
    overrides = overrides_over(session, [feeder.id], around)[feeder.id]
    declarations = cache(lambda: declarations_over(session, feeder, around, own))
    for interval in with_gaps_filled(published, span, feeder.interval):
        validity, row = published.get(interval) or (
            undesigned(interval, feeder.gate_of(interval.start), now),
            None,
        )
        if row is None:
            declared = in_force_at(declarations(), interval.start)
            idle = [n for n in own if n in declared and declared[n].capability["coordinated"]]
            if not idle:
                continue
            row = _set_of_boxes(aggregator, idle, [0.0] * len(idle), [0.0] * len(idle))
        caps = [cap_on(overrides, member.lower(), interval) for member in row.members]
        if any(caps):
            row = _capped_set(row, caps)
        source = "override" if any(caps) else validity.source
        yield ServedCohortEnvelope(**dict(row), **dict(validity) | {"source": source})


def _designed_sets(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], span: Span, now: datetime
) -> _DesignedSets:
    its_set = (CohortSet.design_id == Publication.design_id) & (CohortSet.aggregator == aggregator)
    sets: _DesignedSets = {}
    broken_up = []
    for start, end, run_id, status, final_at, one_sky, row in session.execute(
        select(*VALIDITY, COHORT_ROW)
        .select_from(Publication)
        .outerjoin(CohortSet, its_set)
        .where(overlapping(feeder.id, span))
    ):
        interval = Span(start, end)
        if row and set(row.members) <= set(own):
            sets[interval] = designed(interval, run_id, status, final_at, one_sky, now), row
            continue
        sets[interval] = undesigned(interval, final_at, now), None
        if row:
            broken_up.append(start)
    if broken_up:
        sets |= _sets_of_boxes(session, feeder, aggregator, own, span, broken_up, now)
    return sets


def _sets_of_boxes(
    session: Session,
    feeder: Feeder,
    aggregator: str,
    own: list[str],
    span: Span,
    starts: list[datetime],
    now: datetime,
) -> _DesignedSets:
    """The polytope is safe only while the aggregator holds every member. Boxes always are."""
    boxes: dict[Span, list[CustomerRow]] = defaultdict(list)
    validities = {}
    for start, end, run_id, status, final_at, one_sky, box in session.execute(
        select(*VALIDITY, CUSTOMER_ROW)
        .select_from(Publication)
        .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
        .where(overlapping(feeder.id, span), Publication.start.in_(starts))
        .where(CustomerSet.customer_id.in_(own))
        .order_by(CustomerSet.customer_id)
    ):
        if box.cohort == aggregator:
            boxes[interval := Span(start, end)].append(box)
            validities[interval] = designed(interval, run_id, status, final_at, one_sky, now)
    return {
        interval: (
            validities[interval],
            _set_of_boxes(
                aggregator,
                [box.id for box in members],
                [box.export_kw for box in members],
                [box.import_kw for box in members],
            ),
        )
        for interval, members in boxes.items()
    }


def _count_members(session: Session, feeder: Feeder, aggregator: str, span: Span) -> int | None:
    """Those that are coordinated at some time in the span."""
    return session.scalar(
        select(func.count(Declaration.customer_id.distinct()))
        .join(Customer)
        .where(Customer.feeder_id == feeder.id, Customer.aggregator == aggregator)
        .where(Declaration.valid_from < span.end, Declaration.valid_until > span.start)
        .where(Declaration.capability["coordinated"].as_boolean())
    )


def _set_of_boxes(
    aggregator: str, members: list[str], export_kw: list[float], import_kw: list[float]
) -> CohortEnvelope:
    """A cohort's row whose set is its members' boxes, at zero reactive power."""
    count = len(members)
    both_ways = [
        [sign if column == row else 0.0 for column in range(count)]
        for sign in (1.0, -1.0)
        for row in range(count)
    ]
    zeros = [[0.0] * count] * (2 * count)
    return CohortEnvelope(
        id=aggregator,
        members=members,
        export_kw=sum(export_kw),
        import_kw=sum(import_kw),
        halfspaces=Halfspaces(
            a_p=both_ways + zeros,
            a_q=zeros + both_ways,
            b=export_kw + import_kw + [0.0] * (2 * count),
        ),
    )
