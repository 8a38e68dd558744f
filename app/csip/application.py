"""The application under /csip. It answers in XML, errors included."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from app.coalescing import CoalescedReads
from app.csip.documents.writing import MEDIA_TYPE, error_xml
from app.csip.identity import clients_with
from app.csip.polls import Polls
from app.csip.routes import ders, devices, mirrors, programs, responses, subscriptions
from app.errors import ConflictError, NotFoundError, NotReadyError, message_of
from app.operations.access import Principal
from app.service import Service
from app.store.database import UNAVAILABLE, cause_of
from app.waiting import WaitingRoom
from solver_core.errors import InputError

log = logging.getLogger(__name__)

# Routes are tried in order, so the busiest come first.
ROUTE_GROUPS = (programs, responses, mirrors, ders, devices, subscriptions)

_STATUSES = {NotFoundError: 404, ConflictError: 409}
_RETRY = {"Retry-After": "5"}


def create_csip(
    service: Service, proxy_secret: str, charge: Callable[[Principal], None], room: WaitingRoom
) -> FastAPI:
    """`charge` counts a request against its caller's rate, and raises if that is used up."""
    csip = FastAPI(openapi_url=None, redirect_slashes=False)
    csip.state.service, csip.state.proxy_secret, csip.state.charge = service, proxy_secret, charge
    csip.state.waiting_room = room
    csip.state.clients = CoalescedReads(service.database, partial(clients_with, service.settings))
    csip.state.polls = Polls(service, room)
    for group in ROUTE_GROUPS:
        csip.include_router(group.router)
    csip.exception_handler(InputError)(_refused)
    csip.exception_handler(RequestValidationError)(_bad_address)
    csip.exception_handler(HTTPException)(_http_error)
    csip.exception_handler(NotReadyError)(_not_ready)
    for kind in UNAVAILABLE:
        csip.exception_handler(kind)(_database_unavailable)
    return csip


def _error(status: int, cause: str, headers: Mapping[str, str] | None = None) -> Response:
    return Response(error_xml(status, cause), status, headers, MEDIA_TYPE)


async def _refused(_request: Request, error: InputError) -> Response:
    return _error(_STATUSES.get(type(error), 400), "; ".join(map(str, error.faults)))


async def _bad_address(_request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    place, name = first["loc"][:2]
    return _error(404 if place == "path" else 400, f"{name}: {message_of(first)}")


async def _http_error(_request: Request, error: HTTPException) -> Response:
    return _error(error.status_code, error.detail, error.headers)


async def _not_ready(_request: Request, error: NotReadyError) -> Response:
    return _error(503, str(error), _RETRY)


async def _database_unavailable(_request: Request, error: Exception) -> Response:
    log.warning("the database is unavailable: %s", cause_of(error))
    return Response(status_code=503, headers=_RETRY)
