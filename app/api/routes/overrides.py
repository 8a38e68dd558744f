"""Overrides."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.csip.progress import progress_of
from app.operations.access import find_feeder_to_override
from app.operations.envelopes import fleet_overrides, overrides
from app.schemas.common import Page, Text
from app.schemas.overrides import (
    FleetOverrideState,
    NewFleetOverride,
    NewOverride,
    OverrideProgress,
    OverrideState,
)

router = guarded_router("Overrides")

IncludeLifted = Annotated[bool, Query(description="Whether to list those that were lifted too.")]


@router.post("/feeders/{feeder_id}/overrides", status_code=201)
def set_override(call: Call, feeder_id: Text, body: NewOverride) -> OverrideState:
    """Takes effect with the next read, gate or no gate."""
    with call.writing() as session:
        feeder = find_feeder_to_override(session, feeder_id)
        return overrides.set_override(session, call.principal, feeder, body, call.service.clock())


@router.get("/feeders/{feeder_id}/overrides")
def list_overrides(
    call: Call, feeder_id: Text, window: Window, page: Paging, include_lifted: IncludeLifted = False
) -> Page[OverrideState]:
    """By default, those that are in force or still to come, the earliest first."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.span(call.now)
        return overrides.list_overrides(session, feeder, span, page, include_lifted=include_lifted)


@router.delete("/feeders/{feeder_id}/overrides/{override_id}", status_code=204)
def lift_override(call: Call, feeder_id: Text, override_id: Text) -> None:
    """Intervals that ended under it keep it in their record."""
    with call.writing() as session:
        feeder = find_feeder_to_override(session, feeder_id)
        overrides.lift_override(session, feeder, override_id, call.service.clock())


@router.post("/overrides", status_code=201)
def set_fleet_override(call: Call, body: NewFleetOverride) -> FleetOverrideState:
    """The emergency backstop. It takes effect on all of its feeders at once, or on none."""
    with call.writing() as session:
        now = call.service.clock()
        return fleet_overrides.set_fleet_override(session, call.principal, body, now)


@router.get("/overrides")
def list_fleet_overrides(
    call: Call, window: Window, page: Paging, include_lifted: IncludeLifted = False
) -> Page[FleetOverrideState]:
    """Those that were set for many feeders. By default, in force or still to come."""
    with call.reading() as session:
        return fleet_overrides.list_fleet_overrides(
            session, call.principal, window.span(call.now), page, include_lifted=include_lifted
        )


@router.delete("/overrides/{override_id}", status_code=204)
def lift_fleet_override(call: Call, override_id: Text) -> None:
    """Lifts it on all of its feeders. To release one alone, lift that feeder's part of it."""
    with call.writing() as session:
        fleet_overrides.lift_fleet_override(
            session, call.principal, override_id, call.service.clock()
        )


@router.get("/overrides/{override_id}/progress")
def get_override_progress(call: Call, override_id: Text) -> OverrideProgress:
    """For an override of many feeders, or of one."""
    with call.reading() as session:
        return progress_of(session, call.principal, override_id)
