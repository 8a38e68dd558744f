"""Publishing a design.

Sets are safe together only if they come from one design, so an interval is served through a single
pointer, which is swapped in one transaction under the feeder's lock.
"""

from datetime import datetime

from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session

from app.intervals import Clock, Span
from app.operations.cohorts.boxes import carry_over_allocations
from app.operations.publications import commits_before, is_closed, overlapping
from app.schemas.runs import PublicationState
from app.store.tables import CohortSet, CustomerSet, Design, Feeder, Publication
from solver_core.formats.result import Result

# A design's warnings that put something outside the promise.
ALERTING_WARNINGS = ("stressed", "firm_not_met", "fallback_over_limit")


def publication_of(session: Session, design: Design) -> Publication | None:
    """What is served in the design's interval."""
    span = Span(design.start, design.end)
    return session.scalar(select(Publication).where(overlapping(design.feeder_id, span)).limit(1))


def publish(session: Session, feeder: Feeder, design: Design, result: Result, clock: Clock) -> None:
    """Serve the design if it may be, and note the outcome on it. Commit straight afterwards."""
    current = publication_of(session, design)
    if current is None:
        _serve(session, feeder, design, result, clock())
        return
    previous = session.get_one(Design, current.design_id)
    if (previous.revision or 0, previous.id) > (design.revision or 0, design.id):
        design.publication = PublicationState.SUPERSEDED
        return
    design.publication = PublicationState.TOO_LATE
    if is_closed(current, clock()) or (current.start, current.end) != (design.start, design.end):
        return
    final_at = current.final_at
    with session.begin_nested() as replacement:
        _withdraw(session, current, previous)
        _serve(session, feeder, design, result, clock())
        if not commits_before(session, final_at, clock):
            replacement.rollback()


def _serve(session: Session, feeder: Feeder, design: Design, result: Result, now: datetime) -> None:
    session.execute(
        insert(CustomerSet),
        [
            {"design_id": design.id, "customer_id": row.id.lower(), "envelope": row.model_dump()}
            for row in result.customers
        ],
    )
    session.add_all(
        CohortSet(design_id=design.id, aggregator=row.id, envelope=row.model_dump())
        for row in result.cohorts
    )
    publication = Publication(
        feeder_id=feeder.id,
        start=design.start,
        end=design.end,
        design_id=design.id,
        run_id=design.run_id,
        status=result.status,
        export_kw=sum(row.export_kw for row in result.customers),
        import_kw=sum(row.import_kw for row in result.customers),
        alerts=[each for each in design.warnings if each["code"] in ALERTING_WARNINGS] or None,
        final_at=feeder.gate_of(design.start),
        published_at=now,
    )
    session.add(publication)
    carry_over_allocations(session, feeder, design, publication, now)
    design.publication = PublicationState.PUBLISHED
    session.flush()


def _withdraw(session: Session, publication: Publication, design: Design) -> None:
    """The design keeps its result file, for audit."""
    session.execute(delete(CustomerSet).where(CustomerSet.design_id == design.id))
    session.execute(delete(CohortSet).where(CohortSet.design_id == design.id))
    session.delete(publication)
    design.publication = PublicationState.SUPERSEDED
    session.flush()
