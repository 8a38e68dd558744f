"""A cohort's envelope."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import NotFoundError, not_found
from app.intervals import INSTANT, Span
from app.operations.envelopes.caps import Cap, cap_on, capped_halfspaces
from app.operations.envelopes.overrides import overrides_over
from app.operations.envelopes.periods import (
    periods_over,
)
from app.operations.envelopes.served import designed, undesigned
from app.operations.envelopes.stored import COHORT_ROW, CUSTOMER_ROW
from app.operations.inputs.capabilities import declarations_over, in_force_at
from app.operations.inputs.customers import load_customers
from app.operations.publications import IS_ON_SKY, overlapping
from app.schemas.envelopes import ServedCohortEnvelope, Validity
from app.store.tables import CohortSet, CustomerSet, Feeder, Publication
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import CohortEnvelope, Halfspaces


def cohort_envelope(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, now: datetime
) -> ServedCohortEnvelope:
    own = [c.id for c in load_customers(session, feeder).values() if c.aggregator == aggregator]
    found = _designed_set(session, feeder, aggregator, own, at, now)
    row, validity = found or _idle_set(session, feeder, aggregator, own, at, now)
    interval = Span(validity.start, validity.end)
    overrides = overrides_over(session, [feeder.id], interval)[feeder.id]
    caps = [cap_on(overrides, member.lower(), interval) for member in row.members]
    if any(caps):
        row = _capped_set(row, caps)
    return ServedCohortEnvelope(
        id=row.id,
        members=row.members,
        export_kw=row.export_kw,
        import_kw=row.import_kw,
        halfspaces=row.halfspaces,
        start=validity.start,
        end=validity.end,
        run_id=validity.run_id,
        status=validity.status,
        provisional=validity.provisional,
        source="override" if any(caps) else validity.source,
        one_sky=validity.one_sky,
    )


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


def _designed_set(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], at: datetime, now: datetime
) -> tuple[CohortEnvelope, Validity] | None:
    published = overlapping(feeder.id, Span(at, at + INSTANT))
    found = session.execute(
        select(Publication, IS_ON_SKY, COHORT_ROW)
        .select_from(Publication)
        .join(CohortSet, CohortSet.design_id == Publication.design_id)
        .where(published, CohortSet.aggregator == aggregator)
    ).first()
    if found is None:
        return None
    publication, one_sky, row = found
    if not set(row.members) <= set(own):
        # The polytope is safe only while the aggregator holds every member. Boxes always are.
        boxes = session.execute(
            select(Publication, IS_ON_SKY, CUSTOMER_ROW)
            .select_from(Publication)
            .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
            .where(published, CustomerSet.customer_id.in_(own))
            .order_by(CustomerSet.customer_id)
        ).all()
        members = [box for _, _, box in boxes if box.cohort == aggregator]
        if not members:
            return None
        publication, one_sky, _ = boxes[0]
        row = _set_of_boxes(
            aggregator,
            [box.id for box in members],
            [box.export_kw for box in members],
            [box.import_kw for box in members],
        )
    interval = Span(publication.start, publication.end)
    return row, designed(
        interval, publication.run_id, publication.status, publication.final_at, one_sky, now
    )


def _idle_set(
    session: Session, feeder: Feeder, aggregator: str, own: list[str], at: datetime, now: datetime
) -> tuple[CohortEnvelope, Validity]:
    """In the interval that the members' own envelopes have."""
    ((interval, publication),) = periods_over(session, feeder, Span(at, at + INSTANT))
    declared = in_force_at(declarations_over(session, feeder, interval, own), interval.start)
    idle = [name for name in own if name in declared and declared[name].capability["coordinated"]]
    if not idle:
        raise not_found("cohort", aggregator)
    final_at = publication.final_at if publication else feeder.gate_of(interval.start)
    zeros = [0.0] * len(idle)
    return _set_of_boxes(aggregator, idle, zeros, zeros), undesigned(interval, final_at, now)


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
