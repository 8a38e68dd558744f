"""Making, reading and withdrawing an aggregator's allocation for an interval."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.errors import ConflictError, not_found
from app.intervals import INSTANT, Clock, Span, rfc3339
from app.operations.cohorts.boxes import (
    DesignedCohort,
    box_faults,
    boxes_of,
    designed_cohorts,
    member_rows,
    plain_member_rows,
    serve_boxes,
)
from app.operations.cohorts.sets import require_members
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.publications import (
    GATE_MARGIN,
    IS_ON_SKY,
    commits_before,
    is_closed,
    overlapping,
)
from app.schemas.cohorts import AllocationState, MemberBox, NewAllocation, WantedBox
from app.store.tables import Allocation, Design, Feeder, Publication
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of


@dataclass
class _Standing:
    """One cohort in one published interval."""

    publication: Publication
    cohort: DesignedCohort
    allocation: Allocation | None
    own: list[str]  # the members that are still the aggregator's
    one_sky: bool


def get_allocation(
    session: Session, feeder: Feeder, aggregator: str, at: datetime
) -> AllocationState:
    return _describe(_find(session, feeder, aggregator, at))


def set_allocation(
    session: Session,
    feeder: Feeder,
    aggregator: str,
    at: datetime,
    new: NewAllocation,
    clock: Clock,
) -> AllocationState:
    """The feeder must be locked. Commit straight afterwards."""
    standing = _find(session, feeder, aggregator, at)
    publication, boxes = standing.publication, new.customers
    require_members({f"customers[{n}].id": box.id for n, box in enumerate(boxes)}, standing.own)
    _require_open(standing, clock())
    if faults := list(box_faults(standing.cohort, boxes)):
        raise InputError(*faults)
    standing.allocation = session.merge(
        Allocation(
            feeder_id=feeder.id,
            start=publication.start,
            end=publication.end,
            aggregator=aggregator,
            boxes=[box.model_dump() for box in boxes],
            made_at=clock(),
            lapsed_at=None,
            lapsed_because=None,
        )
    )
    state = _describe(standing)
    _serve(session, feeder, standing, boxes, clock)
    return state


def withdraw_allocation(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, clock: Clock
) -> None:
    """Back to the design's own boxes. The feeder must be locked. Commit straight afterwards."""
    standing = _find(session, feeder, aggregator, at)
    if standing.allocation is None:
        raise not_found("allocation for", rfc3339(standing.publication.start))
    _require_open(standing, clock())
    session.delete(standing.allocation)
    _serve(session, feeder, standing, [], clock)


def _find(session: Session, feeder: Feeder, aggregator: str, at: datetime) -> _Standing:
    is_theirs = (
        (Allocation.feeder_id == Publication.feeder_id)
        & (Allocation.start == Publication.start)
        & (Allocation.aggregator == aggregator)
    )
    found = session.execute(
        select(Publication, Design, Allocation, IS_ON_SKY)
        .select_from(Publication)
        .join(Design, Design.id == Publication.design_id)
        .outerjoin(Allocation, is_theirs)
        .where(overlapping(feeder.id, Span(at, at + INSTANT)))
    ).first()
    if found is None:
        raise ConflictError(
            InputProblem("at", f"{rfc3339(at)} has no design, and so no set to share out")
        )
    publication, design, allocation, one_sky = found
    cohort = designed_cohorts(session, feeder, design).get(aggregator)
    theirs = {c.id for c in load_customers(session, feeder).values() if c.aggregator == aggregator}
    if cohort is None or theirs.isdisjoint(cohort.members):
        raise not_found("cohort", aggregator)
    return _Standing(
        publication, cohort, allocation, [m for m in cohort.members if m in theirs], one_sky
    )


def _require_open(standing: _Standing, now: datetime) -> None:
    if is_closed(standing.publication, now):
        raise _too_late(standing.publication)
    if gone := some_of(member for member in standing.cohort.members if member not in standing.own):
        message = f"the boxes are fixed until the next design, as the cohort has lost {gone}"
        raise ConflictError(InputProblem("", message))


def _serve(
    session: Session, feeder: Feeder, standing: _Standing, boxes: list[WantedBox], clock: Clock
) -> None:
    serve_boxes(session, standing.publication, standing.cohort, boxes)
    if session.get_one(Design, standing.publication.design_id).inputs_changed_at:
        members = [
            each for each in load_customers(session, feeder).values() if each.id in standing.own
        ]
        interval = Span(standing.publication.start, standing.publication.end)
        find_unreserved(session, feeder, members, interval)
    session.flush()
    if not commits_before(session, standing.publication.final_at, clock):
        raise _too_late(standing.publication)


def _too_late(publication: Publication) -> ConflictError:
    start, closed = rfc3339(publication.start), rfc3339(publication.final_at - GATE_MARGIN)
    return ConflictError(
        InputProblem("at", f"the gate of the interval from {start} closed at {closed}")
    )


def _describe(standing: _Standing) -> AllocationState:
    publication, allocation = standing.publication, standing.allocation
    boxes = boxes_of(allocation) if allocation and not allocation.lapsed_at else []
    rows = member_rows(standing.cohort, boxes)
    if not standing.one_sky:
        rows |= plain_member_rows(standing.cohort, boxes)
    return AllocationState(
        start=publication.start,
        end=publication.end,
        run_id=publication.run_id,
        one_sky=standing.one_sky,
        closes_at=publication.final_at - GATE_MARGIN,
        state="in_force" if boxes else "lapsed" if allocation else "none",
        made_at=allocation and allocation.made_at,
        lapsed_because=allocation and allocation.lapsed_because,
        customers=[
            MemberBox(
                id=member,
                export_kw=rows[member].export_kw,
                import_kw=rows[member].import_kw,
                least_export_kw=standing.cohort.members[member].least_export_kw,
                least_import_kw=standing.cohort.members[member].least_import_kw,
                reserved_kvar_per_kw=standing.cohort.members[member].reserve.kvar_per_kw,
            )
            for member in standing.own
        ],
    )
