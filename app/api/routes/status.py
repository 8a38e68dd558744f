"""The state of the whole service."""

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations.status import service_status
from app.schemas.status import ServiceStatus

router = guarded_router("Health")


@router.get("/status")
def get_status(call: Call, page: Paging) -> ServiceStatus:
    """The queue, the workers, and each feeder's coverage and alerts."""
    with call.reading() as session:
        return service_status(session, page, call.now)
