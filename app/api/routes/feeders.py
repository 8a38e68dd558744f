"""Feeders."""

from typing import Any
from urllib.parse import quote

from fastapi import Request, Response

from app.api.documents import NOT_MODIFIED, inline_schema, tagged
from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations.access import check_tagging
from app.operations.cohorts.editions import editions_seen_by
from app.operations.envelopes.fleet_overrides import join_fleet_overrides
from app.operations.inputs import feeders, safety_warnings
from app.schemas.common import Page, Text
from app.schemas.feeders import (
    AcceptedWarning,
    FeederChanges,
    FeederEditions,
    FeederOutline,
    FeederState,
    NewFeeder,
    WarningToAccept,
)

router = guarded_router("Feeders")

# So that `application/json` keeps its one shape, which clients have been generated from.
_OUTLINES = "application/vnd.leeway.outlines+json"
_ALSO_OUTLINES: dict[int | str, dict[str, Any]] = {
    200: {"content": {_OUTLINES: {"schema": inline_schema(Page[FeederOutline])}}}
}


@router.post("/feeders", status_code=201)
def create_feeder(call: Call, body: NewFeeder, response: Response) -> FeederState:
    check_tagging(call.principal, [], body.tags or [])
    response.headers["Location"] = f"/v1/feeders/{quote(body.id)}"
    with call.writing() as session:
        feeder = feeders.create_feeder(session, body, call.now)
        join_fleet_overrides(session, feeder, call.now)
        return feeders.describe_feeders(session, [feeder])[0]


@router.get("/feeders", response_model=Page[FeederState], responses=_ALSO_OUTLINES)
def list_feeders(call: Call, page: Paging) -> Page[FeederState] | Response:
    """An aggregator gets outlines of those where it has customers, in a media type of their own."""
    with call.reading() as session:
        rows, cursor = feeders.page_of_feeders(session, call.principal, page)
        if call.principal.sees_everything:
            return Page(items=feeders.describe_feeders(session, rows), next=cursor)
    outlines = Page[FeederOutline](items=[feeders.outline_of(row) for row in rows], next=cursor)
    return Response(outlines.model_dump_json(), media_type=_OUTLINES)


@router.get("/editions", response_model=Page[FeederEditions], responses=NOT_MODIFIED)
def list_editions(request: Request, call: Call) -> Response:
    """What tells which feeders have changed. One page has every feeder that the caller sees."""
    with call.reading() as session:
        return tagged(request, Page(items=editions_seen_by(session, call.principal, call.now)))


@router.get("/feeders/{feeder_id}")
def get_feeder(call: Call, feeder_id: Text) -> FeederState:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return feeders.describe_feeders(session, [feeder])[0]


@router.patch("/feeders/{feeder_id}")
def change_feeder(call: Call, feeder_id: Text, body: FeederChanges) -> FeederState:
    with call.changing_feeder(feeder_id) as (session, feeder):
        if body.tags is not None:
            check_tagging(call.principal, feeder.tags or [], body.tags)
        feeders.change_feeder(session, feeder, body, call.service.clock)
        if body.tags:
            join_fleet_overrides(session, feeder, call.now)
        state = feeders.describe_feeders(session, [feeder])[0]
    call.service.wake_workers()  # to check designs against new limits
    return state


@router.post("/feeders/{feeder_id}/accepted-warnings", status_code=201)
def accept_warning(call: Call, feeder_id: Text, body: WarningToAccept) -> Page[AcceptedWarning]:
    """Ends the alert about a warning that bears on safety. Results keep the warning."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        accepted = safety_warnings.accept_warning(session, call.principal, feeder, body, call.now)
        return Page(items=accepted)


@router.delete("/feeders/{feeder_id}", status_code=204)
def delete_feeder(call: Call, feeder_id: Text) -> None:
    """Deletes its networks, customers, runs and envelopes, and revokes the keys tied to it."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        feeders.delete_feeder(session, feeder, call.now)
