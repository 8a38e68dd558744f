"""Publishing, and the gate.

Sets are safe together only if they come from one design, so an interval is served through a single
pointer, which is swapped in one transaction under the feeder's lock.
"""

from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, and_, delete, insert, select
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.intervals import LONGEST_INTERVAL, Clock, Span
from app.operations.cohorts.boxes import carry_over_allocations
from app.schemas.runs import PublicationState
from app.store.database import commit_within
from app.store.tables import CohortSet, CustomerSet, Design, Feeder, Publication
from solver_core.errors import Fault
from solver_core.formats.result import Result

# Replacing stops this long before readers call an interval final. That covers the commit, and
# the difference between two machines' clocks.
GATE_MARGIN = timedelta(seconds=3)
_COMMIT_S = 2

# A design's warnings that put something outside the promise.
ALERTING_WARNINGS = ("stressed", "firm_not_met", "fallback_over_limit")


def overlapping(feeder_id: str, span: Span) -> ColumnElement[bool]:
    """A filter on `Publication`. The bound on `start` keeps history out of the index scan."""
    return and_(
        Publication.feeder_id == feeder_id,
        Publication.start > span.start - LONGEST_INTERVAL,
        Publication.start < span.end,
        Publication.end > span.start,
    )


def publication_of(session: Session, design: Design) -> Publication | None:
    """What is served in the design's interval."""
    span = Span(design.start, design.end)
    return session.scalar(select(Publication).where(overlapping(design.feeder_id, span)).limit(1))


def is_closed(publication: Publication, now: datetime) -> bool:
    return now >= publication.final_at - GATE_MARGIN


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


def commits_before(session: Session, final_at: datetime, clock: Clock) -> bool:
    """Writing takes time, so whatever changes a publication asks this as its very last step."""
    commit_within(session, _COMMIT_S)
    return clock() < final_at - GATE_MARGIN


def move_open_gates(session: Session, feeder: Feeder, clock: Clock) -> None:
    """Apply a new gate closure to provisional intervals. Commit straight afterwards.

    Final ones stay final, those too that became so while the request waited for the feeder's lock.
    """
    now = clock()
    provisional = session.scalars(
        select(Publication).where(
            Publication.feeder_id == feeder.id,
            Publication.start > now,
            Publication.final_at > now + GATE_MARGIN,
        )
    ).all()
    next_gate = min((each.final_at for each in provisional), default=None)
    for publication in provisional:
        publication.final_at = feeder.gate_of(publication.start)
    session.flush()
    if next_gate and not commits_before(session, next_gate, clock):
        raise ConflictError(Fault("schedule", "a gate closed while it was changed: send it again"))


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
