"""Feeders."""

from urllib.parse import quote

from fastapi import Response

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations.inputs import feeders
from app.schemas.common import Page, Text
from app.schemas.feeders import FeederChanges, FeederState, NewFeeder

router = guarded_router("Feeders")


@router.post("/feeders", status_code=201)
def create_feeder(call: Call, body: NewFeeder, response: Response) -> FeederState:
    response.headers["Location"] = f"/v1/feeders/{quote(body.id)}"
    with call.writing() as session:
        feeder = feeders.create_feeder(session, body, call.now)
        return feeders.describe_feeders(session, [feeder])[0]


@router.get("/feeders")
def list_feeders(call: Call, page: Paging) -> Page[FeederState]:
    with call.reading() as session:
        rows, cursor = feeders.page_of_feeders(session, page)
        return Page(items=feeders.describe_feeders(session, rows), next=cursor)


@router.get("/feeders/{feeder_id}")
def get_feeder(call: Call, feeder_id: Text) -> FeederState:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return feeders.describe_feeders(session, [feeder])[0]


@router.patch("/feeders/{feeder_id}")
def change_feeder(call: Call, feeder_id: Text, body: FeederChanges) -> FeederState:
    with call.changing_feeder(feeder_id) as (session, feeder):
        feeders.change_feeder(session, feeder, body, call.service.clock)
        return feeders.describe_feeders(session, [feeder])[0]


@router.delete("/feeders/{feeder_id}", status_code=204)
def delete_feeder(call: Call, feeder_id: Text) -> None:
    """Deletes its networks, customers, runs and envelopes, and revokes the keys tied to it."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        feeders.delete_feeder(session, feeder, call.now)
