"""What needs no key."""

from fastapi import APIRouter, Request

from app.schemas.status import Health
from app.store.schema import require_current_schema

router = APIRouter(tags=["Health"])


@router.get("/healthz")
async def check_alive() -> Health:
    """The process is up."""
    return Health()


@router.get("/readyz")
def check_ready(request: Request) -> Health:
    """The database answers, at the current schema, and takes writes. Redis is not needed."""
    database = request.app.state.service.database
    require_current_schema(database)
    database.require_primary()
    return Health()
