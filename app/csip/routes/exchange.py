"""What every route is handed, once its caller has been admitted, and how it answers."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial, wraps
from typing import Annotated, Any, TypeVar

from envoy_schema.server.schema.sep2.base import BaseXmlModelWithNS
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from app.csip.devices import Device, find_device
from app.csip.documents.writing import MEDIA_TYPE, to_xml
from app.csip.identity import Client, certified_lfdi, client_with
from app.service import Service
from app.waiting import WaitingRoom

MAX_BODY_KB = 256  # and the same in deploy/nginx/csip.conf.template
_LONGEST_PAGE = 255

Item = TypeVar("Item")
Endpoint = Callable[..., Response]


@dataclass(frozen=True)
class _Call:
    service: Service
    client: Client
    now: datetime  # taken before any envelope is read, which the gate relies on
    body: bytes
    waiting_room: WaitingRoom

    def device(self, lfdi: str) -> Device:
        with self.service.database.reading() as session:
            return find_device(session, self.client, lfdi)


@dataclass(frozen=True)
class _Paging:
    start: int
    limit: int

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
            return await call.waiting_room.run(line, partial(endpoint, **arguments))

        super().__init__(path, wait, **options)


def csip_router(prefix: str = "") -> APIRouter:
    return APIRouter(prefix=prefix, route_class=_WaitingRoute)


def readable(router: APIRouter, path: str) -> Callable[[Endpoint], Any]:
    return router.api_route(path, methods=["GET", "HEAD"])


def answer(document: BaseXmlModelWithNS | bytes) -> Response:
    content = document if isinstance(document, bytes) else to_xml(document)
    return Response(content, media_type=MEDIA_TYPE, headers={"cache-control": "no-store"})


def posted(href: str, *, is_new: bool) -> Response:
    return Response(status_code=201 if is_new else 204, headers={"location": href})


def done() -> Response:
    """For a first PUT too: py20305 takes 201 for a failure."""
    return Response(status_code=204)


async def _admit(request: Request) -> _Call:
    """Nothing of the body is read until the caller has been admitted."""
    service: Service = request.app.state.service
    lfdi = certified_lfdi(request.headers, request.app.state.proxy_secret)
    client = await run_in_threadpool(service.database.poll, lambda s: client_with(s, lfdi))
    request.state.principal = client.principal
    request.app.state.charge(client.principal)
    body = await _read_body(request) if request.method in ("POST", "PUT") else b""
    return _Call(service, client, service.clock(), body, request.app.state.waiting_room)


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


async def _paging(
    start: Annotated[int, Query(alias="s", ge=0, lt=2**32)] = 0,
    limit: Annotated[int, Query(alias="l", ge=0, lt=2**32)] = 1,  # the standard's default
) -> _Paging:
    return _Paging(start, min(limit, _LONGEST_PAGE))


Call = Annotated[_Call, Depends(_admit)]
Paging = Annotated[_Paging, Depends(_paging)]
