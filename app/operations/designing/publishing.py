"""Publishing a design.

Sets are safe together only if they come from one design, so an interval is served through a single
pointer, which is swapped in one transaction under the feeder's lock.
"""

from datetime import datetime

from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session

from app.intervals import Clock, Span
from app.operations.cohorts.boxes import carry_over_allocations
from app.operations.cohorts.plain_limits import plain_cohorts, plain_rows
from app.operations.designing.runs import end_design
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.outdated import (
    present_conditions,
    queue_check,
    serve_as,
    status_if_it_holds,
)
from app.operations.inputs.sky import leave_outdated_skies, leave_sky
from app.operations.publications import (
    commits_before,
    may_be_replaced,
    overlapping,
    was_never_final,
)
from app.schemas.runs import PublicationState, RunStatus
from app.store.packing import cohort_as_text, cohorts_by_place
from app.store.tables import CohortSet, CustomerSet, Design, Feeder, Publication
from solver_core.formats.result import Result


def publication_of(session: Session, design: Design) -> Publication | None:
    """What is published in the design's interval, even if it is withdrawn."""
    there = overlapping(design.feeder_id, Span(design.start, design.end), withdrawn_too=True)
    return session.scalar(select(Publication).where(there).limit(1))


def publish(session: Session, feeder: Feeder, design: Design, result: Result, clock: Clock) -> None:
    """Serve the design if it may be, and note the outcome on it. Commit straight afterwards.

    One that is not known to hold for the present network and limits stays unfinished, for a check.
    """
    current, now = publication_of(session, design), clock()
    refusal = _refusal(session, current, design, clock()) if current else None
    status = status_if_it_holds(design, present_conditions(session, feeder, design))
    if refusal is None and status is None:
        design.status = RunStatus.RUNNING
        queue_check(session, feeder, design, now)
        return
    end_design(design, RunStatus.SUCCEEDED, now)
    design.publication = refusal or PublicationState.TOO_LATE  # unless it is served in time
    if refusal or status is None:
        return
    gate = current.final_at if current and not was_never_final(current) else None
    with session.begin_nested() as replacement:
        if current:
            _remove(session, current)
        _serve(session, feeder, design, result, status, clock())
        if gate and not commits_before(session, gate, clock):
            replacement.rollback()


def _refusal(
    session: Session, current: Publication, design: Design, now: datetime
) -> PublicationState | None:
    previous = session.get_one(Design, current.design_id)
    if (previous.revision or 0, previous.id) > (design.revision or 0, design.id):
        return PublicationState.SUPERSEDED
    is_same_interval = (current.start, current.end) == (design.start, design.end)
    return None if is_same_interval and may_be_replaced(current, now) else PublicationState.TOO_LATE


def _serve(
    session: Session, feeder: Feeder, design: Design, result: Result, status: str, now: datetime
) -> None:
    plain_by_customer, plain_by_cohort = {}, {}
    if design.sky:
        assert design.plain_result is not None
        plain = Result.model_validate_json(design.plain_result)
        plain_by_customer = {row.id: row.model_dump() for row in plain_rows(result, plain)}
        plain_by_cohort = {row.id: cohort_as_text(row) for row in plain_cohorts(result, plain)}
    session.execute(
        insert(CustomerSet),
        [
            {
                "design_id": design.id,
                "customer_id": row.id.lower(),
                "envelope": row.model_dump(),
                "plain_envelope": plain_by_customer.get(row.id),
            }
            for row in result.customers
        ],
    )
    assert design.packed_result is not None
    session.add_all(
        CohortSet(
            design_id=design.id,
            aggregator=row.id,
            envelope=place,
            plain_envelope=plain_by_cohort.get(row.id),
        )
        for row, place in zip(result.cohorts, cohorts_by_place(design.packed_result), strict=True)
    )
    publication = Publication(
        feeder_id=feeder.id,
        start=design.start,
        end=design.end,
        design_id=design.id,
        run_id=design.run_id,
        export_kw=sum(row.export_kw for row in result.customers),
        import_kw=sum(row.import_kw for row in result.customers),
        final_at=feeder.gate_of(design.start),
        published_at=now,
        has_plain_limits=design.sky is not None,
    )
    serve_as(publication, design, status, now)
    session.add(publication)
    # After the gate, devices would leave their fallbacks one by one. And a check is of the plain
    # limits alone.
    if now > publication.final_at or len(design.holds_for or ()) > 1:
        leave_sky(publication, now)
    elif design.sky:
        leave_outdated_skies(session, feeder, now, Span(design.start, design.end))
    carry_over_allocations(session, feeder, design, publication, now)
    if design.inputs_changed_at:
        customers = load_customers(session, feeder).values()
        find_unreserved(session, feeder, customers, Span(design.start, design.end))
    design.publication = PublicationState.PUBLISHED
    session.flush()


def _remove(session: Session, publication: Publication) -> None:
    """The design keeps its result file, for audit."""
    design = session.get_one(Design, publication.design_id)
    session.execute(delete(CustomerSet).where(CustomerSet.design_id == design.id))
    session.execute(delete(CohortSet).where(CohortSet.design_id == design.id))
    session.delete(publication)
    design.publication = PublicationState.SUPERSEDED
    session.flush()
