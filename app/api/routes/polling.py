"""The envelope that every device polls for. benchmarks/reads.py measures any change here."""

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from app.api.documents import NOT_MODIFIED, tagged
from app.api.guard import PolledRoute, guarded_router
from app.api.parameters import At, Call, call_of
from app.errors import not_found
from app.operations.access import find_feeder
from app.operations.envelopes.lookups import Lookup
from app.schemas.common import CustomerId, Text
from app.schemas.envelopes import ServedEnvelope

router = guarded_router("Envelopes", PolledRoute)


# A load's name may hold a slash, hence `:path`.
@router.get(
    "/feeders/{feeder_id}/customers/{customer_id:path}/envelope",
    response_model=ServedEnvelope,
    responses=NOT_MODIFIED,
)
async def get_customer_envelope(
    request: Request, feeder_id: Text, customer_id: CustomerId, at: At = None
) -> Response:
    """What the customer may do at a time, by default now."""
    call = call_of(request)
    lookup = Lookup(call.principal, feeder_id, customer_id, at or call.now, call.now)
    if envelope := await request.app.state.envelope_reads.ask(lookup):
        return tagged(request, envelope)
    await run_in_threadpool(_require_feeder, call, feeder_id)
    raise not_found("customer", customer_id)


def _require_feeder(call: Call, feeder_id: str) -> None:
    with call.reading() as session:
        find_feeder(session, call.principal, feeder_id)
