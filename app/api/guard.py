"""What every route under /v1 checks before it reads a byte of the body."""

from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.types import Message

from app.operations.access import ROLES_BY_ACTION, Principal
from app.operations.keys import authenticate
from app.schemas.keys import Role
from app.service import Service

_bearer = HTTPBearer(auto_error=False, scheme_name="key")


class GuardedRoute(APIRoute):
    """Requires a key whose role may take the route's action, and caps the size of the body."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        roles = ROLES_BY_ACTION[self.name]
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            service: Service = request.app.state.service
            request.state.principal = await _admit(service, request, roles)
            return await handle(
                Request(request.scope, _capped(request, service.settings.max_body_mb))
            )

        return guarded


def guarded_router(tag: str) -> APIRouter:
    # The dependency only shows the key in the OpenAPI document.
    return APIRouter(tags=[tag], route_class=GuardedRoute, dependencies=[Depends(_bearer)])


async def _admit(service: Service, request: Request, roles: frozenset[Role]) -> Principal:
    challenge = {"WWW-Authenticate": "Bearer"}
    if (given := await _bearer(request)) is None:
        raise HTTPException(401, "send a key, as `Authorization: Bearer KEY`", challenge)
    principal = await run_in_threadpool(_holder_of, service, given.credentials)
    if principal is None:
        raise HTTPException(401, "the key is unknown, or has been revoked", challenge)
    if principal.role not in roles:
        raise HTTPException(403, f"this needs the role {' or '.join(sorted(roles))}")
    return principal


def _holder_of(service: Service, secret: str) -> Principal | None:
    with service.database.reading() as session:
        return authenticate(session, secret)


def _capped(request: Request, limit_mb: int) -> Callable[[], Awaitable[Message]]:
    """The request's `receive`, which refuses a body over the limit, declared or streamed."""
    declared = request.headers.get("content-length", "")
    received = 0

    def check(size: int) -> None:
        if size > limit_mb << 20:
            raise HTTPException(413, f"the body is over the limit of {limit_mb} MB")

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        check(received)
        return message

    check(int(declared) if declared.isdecimal() else 0)
    return receive
