"""What every route is handed, once its caller has been admitted, and how it answers."""

import inspect
import re
from collections.abc import Callable, Coroutine, Sequence
from datetime import datetime
from functools import partial, wraps
from typing import Annotated, Any, NamedTuple, TypeVar

from envoy_schema.server.schema.sep2.base import BaseXmlModelWithNS
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from app.csip.configuration import change_settings
from app.csip.devices import Device, find_device
from app.csip.documents.received import Document, parse_with_version
from app.csip.documents.writing import MEDIA_TYPE, Markup, written
from app.csip.identity import Client, certified_lfdi
from app.errors import not_found
from app.schemas.csip import CsipSettings
from app.service import Service
from app.waiting import WaitingRoom
from solver_core.errors import InputError, InputProblem

MAX_BODY_KB = 256  # and the same in deploy/nginx/csip.conf.template
_LONGEST_PAGE = 255
_LFDI = re.compile(r"[0-9A-Fa-f]{40}")
_COUNT, _TIME = re.compile(r"[0-9]{1,10}"), re.compile(r"-?[0-9]{1,18}")

Item = TypeVar("Item")
Endpoint = Callable[..., Any]


class _Call(NamedTuple):
    service: Service
    client: Client
    now: datetime
    body: bytes
    waiting_room: WaitingRoom

    def device(self, lfdi: str) -> Device:
        with self.service.database.reading() as session:
            return find_device(session, self.client, lfdi)

    def parse(self, *models: type[Document]) -> Document:
        """A client would pass over limits in another version's namespace, so its own is noted."""
        document, version = parse_with_version(self.body, *models)
        if version and version != self.client.settings.version:
            with self.service.database.writing() as session:
                change_settings(session, self.client.lfdi, CsipSettings(version=version), self.now)
        return document

    def answer(self, document: Markup | BaseXmlModelWithNS | bytes) -> Response:
        content = written(document, self.client.settings.version)
        return Response(content, media_type=MEDIA_TYPE, headers={"cache-control": "no-store"})


class _Paging(NamedTuple):
    start: int
    limit: int
    after_s: int | None  # for the lists that are ordered by a time

    def of(self, items: Sequence[Item]) -> list[Item]:
        return list(items[self.start : self.start + self.limit])


class _WaitingRoute(APIRoute):
    """An endpoint that meets a lock is called again from its start: see `app.waiting`."""

    def __init__(self, path: str, endpoint: Endpoint, **options: Any) -> None:
        endpoint = inspect.unwrap(endpoint)  # including a router may build its routes again

        @wraps(endpoint)
        async def wait(**arguments: Any) -> Response:
            call: _Call = arguments["call"]
            line = call.client.principal.feeder_id or call.client.lfdi
            answer: Response = await call.waiting_room.run(line, partial(endpoint, **arguments))
            return answer

        super().__init__(path, wait, **options)


class PolledRoute(APIRoute):
    """For an async GET that takes only `request`, as FastAPI's parameters would treble its cost."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        return self.endpoint


def csip_router(prefix: str = "", route_class: type[APIRoute] = _WaitingRoute) -> APIRouter:
    return APIRouter(prefix=prefix, route_class=route_class)


def readable(router: APIRouter, path: str) -> Callable[[Endpoint], Any]:
    return router.api_route(path, methods=["GET", "HEAD"])


def posted(href: str, *, is_new: bool) -> Response:
    return Response(status_code=201 if is_new else 204, headers={"location": href})


def done(href: str | None = None) -> Response:
    """For a first PUT too: py20305 takes 201 for a failure."""
    return Response(status_code=204, headers={"location": href} if href else None)


async def admit(request: Request) -> _Call:
    """Nothing of the body is read until the caller has been admitted."""
    shared = request.app.state
    client: Client = await shared.clients.ask(certified_lfdi(request.headers, shared.proxy_secret))
    request.state.principal = client.principal
    shared.charge(client.principal)
    if client.settings.blocked:
        raise HTTPException(403, "the operator has blocked this certificate")
    if client.principal.has_expired(shared.service.clock()):
        raise HTTPException(403, "the key that this certificate acts as has expired")
    body = await _read_body(request) if request.method in ("POST", "PUT") else b""
    return _Call(shared.service, client, shared.service.clock(), body, shared.waiting_room)


async def paging_in(request: Request) -> _Paging:
    query = request.query_params
    start, limit, after = query.get("s", "0"), query.get("l", "1"), query.get("a")
    for name, text, form in (("s", start, _COUNT), ("l", limit, _COUNT), ("a", after, _TIME)):
        if text is not None and not form.fullmatch(text):
            raise InputError(InputProblem(name, "must be a whole number, in its range"))
    return _Paging(
        int(start), min(int(limit), _LONGEST_PAGE), None if after is None else int(after)
    )


def lfdi_in(request: Request) -> str:
    if not _LFDI.fullmatch(lfdi := str(request.path_params["lfdi"])):
        raise not_found("end device", lfdi)
    return lfdi.upper()


async def _read_body(request: Request) -> bytes:
    media_type = request.headers.get("content-type", "").partition(";")[0]
    if not media_type.strip().lower().endswith("xml"):
        raise HTTPException(415, f"Content-Type must be {MEDIA_TYPE}")
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BODY_KB << 10:
                raise HTTPException(413, f"the body is over the limit of {MAX_BODY_KB} kB")
    except ClientDisconnect:
        raise HTTPException(400, "the connection closed before the body's end") from None
    return bytes(body)


Call = Annotated[_Call, Depends(admit)]
Paging = Annotated[_Paging, Depends(paging_in)]
