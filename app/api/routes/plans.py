"""A feeder's planned models. The route of the standing model uploads them."""

from typing import Annotated

from fastapi import Path, Query, Response

from app.api.documents import MODEL_FILE, model_file
from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations.inputs import plans
from app.schemas.common import Page, Text
from app.schemas.plans import NetworkPlan, PlanPeriod

router = guarded_router("Networks")

PlanId = Annotated[int, Path(ge=0, lt=2**63, description="The planned model's `id`.")]
IncludeClosed = Annotated[
    bool,
    Query(description="Also those that were cancelled or replaced, or ended over 3 days ago."),
]


@router.get("/feeders/{feeder_id}/network/plans")
def list_plans(
    call: Call, feeder_id: Text, page: Paging, include_closed: IncludeClosed = False
) -> Page[NetworkPlan]:
    """The planned models, with their import reports, in the order of their uploads."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return plans.list_plans(session, feeder, page, call.now, include_closed=include_closed)


@router.get("/feeders/{feeder_id}/network/plans/{plan_id}")
def get_plan(call: Call, feeder_id: Text, plan_id: PlanId) -> NetworkPlan:
    """Poll this after the upload, until `status` is `ready` or `failed`."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        plan = plans.find_plan(session, feeder, plan_id)
        return plans.describe_plans(session, feeder, [plan], call.now)[0]


@router.get("/feeders/{feeder_id}/network/plans/{plan_id}/model", **MODEL_FILE)
def get_plan_model(call: Call, feeder_id: Text, plan_id: PlanId) -> Response:
    """The file as it was uploaded."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return model_file(plans.find_plan(session, feeder, plan_id))


@router.patch("/feeders/{feeder_id}/network/plans/{plan_id}")
def move_plan(call: Call, feeder_id: Text, plan_id: PlanId, body: PlanPeriod) -> NetworkPlan:
    """Change its period, as when work overruns. The intervals that keep their model stay served."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        plan = plans.find_plan(session, feeder, plan_id)
        plans.move_plan(session, feeder, plan, body, call.now)
        moved = plans.describe_plans(session, feeder, [plan], call.now)[0]
    call.service.wake_workers()
    return moved


@router.delete("/feeders/{feeder_id}/network/plans/{plan_id}", status_code=204)
def cancel_plan(call: Call, feeder_id: Text, plan_id: PlanId) -> None:
    """From now on its period has the model that it would have had without it."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        plans.cancel_plan(session, feeder, plans.find_plan(session, feeder, plan_id), call.now)
    call.service.wake_workers()
