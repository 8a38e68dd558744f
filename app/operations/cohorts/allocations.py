"""Making, reading and withdrawing an aggregator's allocations."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from app.errors import ConflictError, not_found
from app.intervals import INSTANT, Clock, Span, rfc3339
from app.operations.cohorts.boxes import (
    DesignedCohort,
    box_faults,
    boxes_of,
    designed_cohorts,
    fitted_boxes,
    member_rows,
    plain_member_rows,
    serve_boxes,
    wanted_boxes,
)
from app.operations.cohorts.sets import own_customers, require_members, span_of_page
from app.operations.inputs.customers import load_customers
from app.operations.inputs.fallbacks import find_unreserved
from app.operations.inputs.period_faults import naming_period
from app.operations.paging import PageRequest
from app.operations.publications import (
    GATE_MARGIN,
    IS_ON_SKY,
    commits_before,
    is_closed,
    overlapping,
)
from app.schemas.cohorts import AllocationState, MemberBox, NewAllocation, NewAllocations, WantedBox
from app.schemas.common import Page
from app.store.tables import Allocation, Design, Feeder, Publication
from solver_core.errors import InputError, InputProblem
from solver_core.notices import some_of

_MOST_ROWS_READ = 50_000  # each interval's whole case and result are read, with a row a customer


@dataclass
class _Standing:
    """One cohort in one published interval."""

    publication: Publication
    cohort: DesignedCohort
    allocation: Allocation | None
    own: list[str]  # the members that are still the aggregator's
    one_sky: bool
    has_newer_inputs: bool


def get_allocation(
    session: Session, feeder: Feeder, aggregator: str, at: datetime
) -> AllocationState:
    return _describe(_find(session, feeder, aggregator, at))


def page_of_allocations(
    session: Session, feeder: Feeder, aggregator: str, span: Span, page: PageRequest
) -> Page[AllocationState]:
    """By time, for the intervals whose designs have the cohort."""
    own = own_customers(session, feeder, aggregator)
    most = _MOST_ROWS_READ // len(load_customers(session, feeder))
    reach, cursor = span_of_page(feeder, span, page, most)
    found = (
        _standing(session, feeder, aggregator, own, *row)
        for row in session.execute(_published(feeder, aggregator, reach)).all()
        if not page.cursor or row.Publication.start >= reach.start
    )
    return Page(items=[_describe(each) for each in found if each], next=cursor)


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
    _allocate(session, aggregator, standing, new.customers, new.shrink_to_fit, clock())
    state = _describe(standing)
    _finish(session, feeder, [standing], clock)
    return state


def set_allocations(
    session: Session, feeder: Feeder, aggregator: str, new: NewAllocations, clock: Clock
) -> list[AllocationState]:
    """All or none. The feeder must be locked. Commit straight afterwards."""
    own = own_customers(session, feeder, aggregator)
    standings: list[_Standing] = []
    first_in: dict[datetime, int] = {}
    refusals: list[InputError] = []
    for index, period in enumerate(new.periods):
        try:
            with naming_period(index, period.at):
                standing = _find(session, feeder, aggregator, period.at, own)
                if (first := first_in.setdefault(standing.publication.start, index)) != index:
                    raise InputError(InputProblem("at", f"is in the interval of periods[{first}]"))
                _allocate(
                    session, aggregator, standing, period.customers, new.shrink_to_fit, clock()
                )
            standings.append(standing)
        except InputError as refusal:
            refusals.append(refusal)
    if refusals:
        raise type(refusals[0])(*(fault for each in refusals for fault in each.faults))
    states = [_describe(each) for each in standings]
    _finish(session, feeder, standings, clock)
    return states


def withdraw_allocation(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, clock: Clock
) -> None:
    """Back to the design's own boxes. The feeder must be locked. Commit straight afterwards."""
    standing = _find(session, feeder, aggregator, at)
    if standing.allocation is None or not standing.allocation.boxes:
        raise not_found("allocation for", rfc3339(standing.publication.start))
    _allocate(session, aggregator, standing, [], False, clock())
    _finish(session, feeder, [standing], clock)


def _published(
    feeder: Feeder, aggregator: str, span: Span
) -> Select[Publication, Design, Allocation, bool]:
    is_theirs = (
        (Allocation.feeder_id == Publication.feeder_id)
        & (Allocation.start == Publication.start)
        & (Allocation.aggregator == aggregator)
    )
    return (
        select(Publication, Design, Allocation, IS_ON_SKY)
        .select_from(Publication)
        .join(Design, Design.id == Publication.design_id)
        .outerjoin(Allocation, is_theirs)
        .where(overlapping(feeder.id, span))
        .order_by(Publication.start)
    )


def _find(
    session: Session, feeder: Feeder, aggregator: str, at: datetime, own: Collection[str] = ()
) -> _Standing:
    found = session.execute(_published(feeder, aggregator, Span(at, at + INSTANT))).first()
    if found is None:
        raise ConflictError(
            InputProblem("at", f"{rfc3339(at)} has no design, and so no set to share out")
        )
    own = own or own_customers(session, feeder, aggregator)
    if (standing := _standing(session, feeder, aggregator, own, *found)) is None:
        raise not_found("cohort", aggregator)
    return standing


def _standing(
    session: Session,
    feeder: Feeder,
    aggregator: str,
    own: Collection[str],
    publication: Publication,
    design: Design,
    allocation: Allocation | None,
    one_sky: bool,
) -> _Standing | None:
    cohort, theirs = designed_cohorts(session, feeder, design).get(aggregator), set(own)
    if cohort is None or not (members := [name for name in cohort.members if name in theirs]):
        return None
    return _Standing(
        publication, cohort, allocation, members, one_sky, bool(design.inputs_changed_at)
    )


def _allocate(
    session: Session,
    aggregator: str,
    standing: _Standing,
    boxes: list[WantedBox],
    shrink_to_fit: bool,
    now: datetime,
) -> None:
    publication, cohort, earlier = standing.publication, standing.cohort, standing.allocation
    require_members({f"customers[{n}].id": box.id for n, box in enumerate(boxes)}, standing.own)
    _require_open(standing, now)
    served = fitted_boxes(cohort, boxes) if shrink_to_fit else boxes
    if boxes and (faults := list(box_faults(cohort, served))):
        raise InputError(*faults)
    standing.allocation = session.merge(
        Allocation(
            feeder_id=publication.feeder_id,
            start=publication.start,
            end=publication.end,
            aggregator=aggregator,
            boxes=[box.model_dump() for box in boxes],
            shrink_to_fit=shrink_to_fit and bool(boxes),
            fitted_boxes=[box.model_dump() for box in served] if shrink_to_fit else None,
            revision=earlier.revision + 1 if earlier else 1,
            made_at=now,
            lapsed_at=None,
            lapsed_because=None,
        )
    )
    serve_boxes(session, publication, cohort, served)


def _require_open(standing: _Standing, now: datetime) -> None:
    if is_closed(standing.publication, now):
        raise _too_late(standing.publication)
    if gone := some_of(member for member in standing.cohort.members if member not in standing.own):
        message = f"the boxes are fixed until the next design, as the cohort has lost {gone}"
        raise ConflictError(InputProblem("", message))


def _finish(session: Session, feeder: Feeder, standings: Sequence[_Standing], clock: Clock) -> None:
    if changed := [each for each in standings if each.has_newer_inputs]:
        own = {name for each in changed for name in each.own}
        members = [each for each in load_customers(session, feeder).values() if each.id in own]
        start = min(each.publication.start for each in changed)
        end = max(each.publication.end for each in changed)
        find_unreserved(session, feeder, members, Span(start, end))
    session.flush()
    first = min((each.publication for each in standings), key=lambda each: each.final_at)
    if not commits_before(session, first.final_at, clock):
        raise _too_late(first)


def _too_late(publication: Publication) -> ConflictError:
    start, closed = rfc3339(publication.start), rfc3339(publication.final_at - GATE_MARGIN)
    return ConflictError(
        InputProblem("at", f"the gate of the interval from {start} closed at {closed}")
    )


def _describe(standing: _Standing) -> AllocationState:
    publication, members = standing.publication, standing.cohort.members
    allocation = standing.allocation if standing.allocation and standing.allocation.boxes else None
    boxes = boxes_of(allocation) if allocation else []
    wanted = {box.id: box for box in wanted_boxes(allocation)} if allocation else {}
    rows = member_rows(standing.cohort, boxes)
    if not standing.one_sky:
        rows |= plain_member_rows(standing.cohort, boxes)
    is_in_force = allocation is not None and not allocation.lapsed_at
    has_less = (
        name not in rows
        or rows[name].export_kw < box.export_kw
        or rows[name].import_kw < box.import_kw
        for name, box in wanted.items()
    )
    return AllocationState(
        start=publication.start,
        end=publication.end,
        run_id=publication.run_id,
        one_sky=standing.one_sky,
        closes_at=publication.final_at - GATE_MARGIN,
        state="in_force" if is_in_force else "lapsed" if allocation else "none",
        shrink_to_fit=allocation is not None and allocation.shrink_to_fit,
        shrunk=is_in_force and any(has_less),
        made_at=allocation and allocation.made_at,
        lapsed_because=allocation and allocation.lapsed_because,
        customers=[
            MemberBox(
                id=name,
                export_kw=rows[name].export_kw,
                import_kw=rows[name].import_kw,
                wanted_export_kw=wanted[name].export_kw if name in wanted else None,
                wanted_import_kw=wanted[name].import_kw if name in wanted else None,
                least_export_kw=members[name].least_export_kw,
                least_import_kw=members[name].least_import_kw,
                reserved_kvar_per_kw=members[name].reserve.kvar_per_kw,
            )
            for name in standing.own
        ],
    )
