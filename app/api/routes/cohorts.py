"""A cohort's set, dispatch inside it, and its members' boxes."""

from fastapi import Request, Response

from app.api.documents import NOT_MODIFIED, tagged
from app.api.guard import guarded_router
from app.api.parameters import At, Call, Paging, Window
from app.operations.access import find_cohort_feeder
from app.operations.cohorts import allocations
from app.operations.cohorts.sets import cohort_envelope, page_of_cohort_envelopes
from app.schemas.cohorts import (
    AllocationState,
    Dispatch,
    DispatchRequest,
    NewAllocation,
    NewAllocations,
)
from app.schemas.common import Page, Text
from app.schemas.envelopes import ServedCohortEnvelope

router = guarded_router("Cohorts")

_COHORT = "/feeders/{feeder_id}/cohorts/{aggregator}"


@router.get(f"{_COHORT}/envelope", response_model=ServedCohortEnvelope, responses=NOT_MODIFIED)
def get_cohort_envelope(
    request: Request, call: Call, feeder_id: Text, aggregator: Text, at: At = None
) -> Response:
    """The set that an aggregator's coordinated customers share at a time, by default now."""
    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        found = cohort_envelope(session, feeder, aggregator, at or call.now, call.now)
    return tagged(request, found)


@router.get(
    f"{_COHORT}/envelopes", response_model=Page[ServedCohortEnvelope], responses=NOT_MODIFIED
)
def list_cohort_envelopes(
    request: Request, call: Call, feeder_id: Text, aggregator: Text, window: Window, page: Paging
) -> Response:
    """The set of each interval in which the cohort has members, by default to the horizon."""
    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        span = window.span(call.now, feeder.horizon)
        found = page_of_cohort_envelopes(session, feeder, aggregator, span, page, call.now)
    return tagged(request, found)


@router.post(f"{_COHORT}/dispatch")
def dispatch_cohort(
    call: Call, feeder_id: Text, aggregator: Text, body: DispatchRequest, at: At = None
) -> Dispatch:
    """Whether a point or a total is in the set, and the nearest that is. Stores nothing."""
    # Loaded only here, to keep the optimisers out of the API's start-up.
    from app.operations.cohorts.dispatch import boxed_cohort, dispatch

    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        cohort = boxed_cohort(session, feeder, aggregator, at or call.now, call.now, body.lost)
    return dispatch(cohort, body)


@router.put(f"{_COHORT}/allocation")
def set_allocation(
    call: Call, feeder_id: Text, aggregator: Text, body: NewAllocation, at: At = None
) -> AllocationState:
    """Reshapes the members' boxes, until the gate. Every corner must lie in the cohort's set."""
    with call.writing() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator, lock=True)
        return allocations.set_allocation(
            session, feeder, aggregator, at or call.now, body, call.service.clock
        )


@router.get(f"{_COHORT}/allocation")
def get_allocation(call: Call, feeder_id: Text, aggregator: Text, at: At = None) -> AllocationState:
    """The members' boxes, the least that each may be given, and whether an allocation stands."""
    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        return allocations.get_allocation(session, feeder, aggregator, at or call.now)


@router.delete(f"{_COHORT}/allocation", status_code=204)
def withdraw_allocation(call: Call, feeder_id: Text, aggregator: Text, at: At = None) -> None:
    """Returns to the design's own boxes, until the gate."""
    with call.writing() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator, lock=True)
        allocations.withdraw_allocation(
            session, feeder, aggregator, at or call.now, call.service.clock
        )


@router.post(f"{_COHORT}/allocations")
def set_allocations(
    call: Call, feeder_id: Text, aggregator: Text, body: NewAllocations
) -> Page[AllocationState]:
    """Allocates many intervals, all or none. Answers with those, in the order of the periods."""
    with call.writing() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator, lock=True)
        made = allocations.set_allocations(session, feeder, aggregator, body, call.service.clock)
        return Page(items=made)


@router.get(f"{_COHORT}/allocations")
def list_allocations(
    call: Call, feeder_id: Text, aggregator: Text, window: Window, page: Paging
) -> Page[AllocationState]:
    """The members' boxes in each interval that has a designed set, by default to the horizon."""
    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        span = window.span(call.now, feeder.horizon)
        return allocations.page_of_allocations(session, feeder, aggregator, span, page)
