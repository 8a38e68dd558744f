"""The application: its routers, and what they share."""

from functools import partial
from importlib.metadata import version

from anyio import CapacityLimiter
from fastapi import FastAPI
from starlette.routing import Mount
from starlette.types import Lifespan

from app.api.guard import GuardedRoute
from app.api.openapi import complete_document
from app.api.problems import Problem, answer_errors_with_problems
from app.api.rates import RateLimits
from app.api.routes import RESOURCES, health, measurements, metrics, polling
from app.api.tracing import TraceRequests
from app.coalescing import CoalescedReads, CoalescedWrites
from app.dashboard import routes as dashboard
from app.operations.access import feeder_refusals
from app.operations.compliance.small_posts import post_together
from app.operations.envelopes.lookups import look_up_envelopes
from app.operations.keys import holders_of
from app.operations.sign_ins import people_with
from app.service import Service
from app.waiting import WaitingRoom

_DESCRIPTION = """\
Dynamic operating envelopes for low-voltage feeders.

In polygons and half-spaces, `p` and `q` are flexible injection on top of the fixed load, export
positive. `site_export_kw` and `site_import_kw` are the same limits at the meter. Devices act only
on envelopes that are not `provisional`.
"""


def create_api(service: Service, lifespan: Lifespan[FastAPI] | None = None) -> FastAPI:
    api = FastAPI(
        title="Leeway",
        version=version("leeway-doe"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        docs_url=None,  # FastAPI's own pages need a CDN, so the dashboard serves this one
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        responses={"default": {"model": Problem, "description": "A problem (RFC 9457)"}},
    )
    api.state.service = service
    api.state.key_reads = CoalescedReads(service.database, holders_of)
    people = partial(people_with, service.settings)
    api.state.person_reads = CoalescedReads(service.database, people)
    api.state.sign_in_threads = CapacityLimiter(4)
    api.state.tag_reads = CoalescedReads(service.database, feeder_refusals)
    api.state.rate_limits = RateLimits(service.settings)
    settings = service.settings
    api.state.waiting_room = WaitingRoom(settings.lock_timeout_s)
    # Overrides outwait a process that has frozen, and have threads of their own.
    api.state.override_room = WaitingRoom(settings.stall_timeout_s + settings.lock_timeout_s, 4)
    api.add_middleware(TraceRequests)
    answer_errors_with_problems(api)
    api.state.envelope_reads = CoalescedReads(service.database, look_up_envelopes)
    api.state.reading_posts = CoalescedWrites(service.database, service.clock, post_together)
    busiest = (*polling.router.routes, *measurements.posts.routes)
    api.router.routes[:0] = [
        each.shortcut("/v1") for each in busiest if isinstance(each, GuardedRoute)
    ]
    for resource in RESOURCES:
        api.include_router(resource.router, prefix="/v1")
    api.include_router(health.router)
    api.include_router(metrics.router)
    api.include_router(dashboard.router)
    if secret := service.settings.csip_proxy_secret:
        _mount_csip(api, service, secret)
    complete_document(api)
    return api


def _mount_csip(api: FastAPI, service: Service, proxy_secret: str) -> None:
    # Its models are slow to load, which a service that has it off is spared.
    from app.csip.application import create_csip
    from app.csip.documents.served import ROOT

    shared = api.state
    csip = create_csip(service, proxy_secret, shared.rate_limits.charge, shared.waiting_room)
    api.router.routes.insert(0, Mount(ROOT, csip))  # or each poll would try every other route
