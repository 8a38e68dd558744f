"""The application: its routers, its errors and its OpenAPI document."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app.api.coalescing import CoalescedReads
from app.api.guard import SECURITY_SCHEMES
from app.api.problems import MEDIA_TYPE, Problem, answer_errors_with_problems
from app.api.rates import RateLimits
from app.api.routes import (
    audit,
    customers,
    envelopes,
    feeders,
    forecasts,
    health,
    keys,
    metrics,
    networks,
    overrides,
    runs,
    status,
)
from app.api.tracing import TraceRequests
from app.operations.envelopes.lookups import look_up_envelopes
from app.operations.keys import holders_of
from app.service import Service

_DESCRIPTION = """\
Dynamic operating envelopes for low-voltage feeders.

In polygons and half-spaces, `p` and `q` are flexible injection on top of the fixed load, export
positive. `site_export_kw` and `site_import_kw` are the same limits at the meter. Devices act only
on envelopes that are not `provisional`.
"""

# Routes are tried in order, so the busiest come first.
_RESOURCES = (
    envelopes,
    keys,
    feeders,
    networks,
    customers,
    forecasts,
    runs,
    overrides,
    audit,
    status,
)


def create_api(service: Service) -> FastAPI:
    api = FastAPIOffline(
        title="Leeway",
        version=version("leeway-doe"),
        description=_DESCRIPTION,
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        responses={"default": {"model": Problem, "description": "A problem (RFC 9457)"}},
    )
    api.state.service = service
    api.state.key_reads = CoalescedReads(service.database, holders_of)
    api.state.rate_limits = RateLimits(service.settings)
    api.add_middleware(TraceRequests)
    answer_errors_with_problems(api)
    api.state.envelope_reads = CoalescedReads(service.database, look_up_envelopes)
    for resource in _RESOURCES:
        api.include_router(resource.router, prefix="/v1")
    api.include_router(health.router)
    api.include_router(metrics.router)
    _complete_document(api)
    return api


def _complete_document(api: FastAPI) -> None:
    """FastAPI knows nothing of the guard, and files every model under application/json."""
    generate = api.openapi

    def document() -> dict[str, Any]:
        schema = generate()
        schema["components"]["securitySchemes"] = SECURITY_SCHEMES
        for path in schema["paths"].values():
            for operation in path.values():
                content = operation["responses"]["default"]["content"]
                if MEDIA_TYPE not in content:
                    content[MEDIA_TYPE] = content.popitem()[1]
        return schema

    api.openapi = document  # type: ignore[method-assign]
