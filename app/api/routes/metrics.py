"""Metrics, at the address where Prometheus looks for them."""

from fastapi import Response
from fastapi.responses import PlainTextResponse
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from app.api.guard import guarded_router
from app.api.parameters import Call
from app.operations.health.metrics import ServiceMetrics

router = guarded_router("Health")


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(call: Call) -> Response:
    """Coverage, the queue, design times, fallbacks and stressed intervals."""
    with call.reading() as session:
        text = generate_latest(ServiceMetrics(session, call.now))
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
