"""The state of the whole service."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations.health.status import service_status
from app.operations.health.summaries import present_fleet
from app.schemas.common import Text
from app.schemas.status import ServiceStatus, Severity

router = guarded_router("Health")


@router.get("/status")
def get_status(
    call: Call,
    page: Paging,
    search: Annotated[
        str | None, Query(max_length=200, description="Words to find in a feeder's id or name")
    ] = None,
    severity: Annotated[
        Severity | None,
        Query(description="Only feeders whose worst alert is this, or `ok` for none"),
    ] = None,
    feeder: Annotated[Text | None, Query(description="Only the feeder with this id")] = None,
    tag: Annotated[
        list[Text] | None,
        Query(
            max_length=100, description="Only feeders with this tag. Repeat it for any of several"
        ),
    ] = None,
) -> ServiceStatus:
    """The queue, the workers, and each feeder's coverage, offer and alerts, the worst first."""
    database, now = call.service.database, call.now
    fleet = present_fleet(database, call.principal, now, feeder_id=feeder, tags=tag or ())
    with call.reading() as session:
        return service_status(
            session, call.principal, fleet, page, now, search=search, severity=severity
        )
