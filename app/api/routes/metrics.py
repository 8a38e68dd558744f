"""Metrics, at the address where Prometheus looks for them."""

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from app.api.guard import guarded_router
from app.api.parameters import Call
from app.operations.health.metrics import metrics_text
from app.operations.health.summaries import present_fleet

router = guarded_router("Health")


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(call: Call) -> Response:
    """Coverage, the queue, design times, fallbacks and stressed intervals."""
    fleet = present_fleet(call.service.database, call.principal, call.now)
    with call.reading() as session:
        text = metrics_text(session, call.principal, fleet, call.now)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
