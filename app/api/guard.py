"""What every route that needs a key goes through: the key, role, tags, rate and body."""

from collections.abc import Callable, Coroutine
from typing import Any, Self

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.routing import APIRoute
from pydantic import ValidationError, validate_call

from app.api.bodies import read_body
from app.api.stray_parameters import HEADER, StrayParameters
from app.api.writes import Write, recorded
from app.intervals import rfc3339
from app.operations.access import (
    ACTIONS_KEPT_TO_TAGS,
    ROLES_BY_ACTION,
    Principal,
    beyond_tags,
)
from app.operations.keys import digest_of
from app.operations.sign_ins import TOKEN_PREFIX
from app.schemas.keys import Role

Handler = Callable[[Request], Coroutine[Any, Any, Response]]

SECURITY_SCHEMES = {"key": {"type": "http", "scheme": "bearer"}}

_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Send the same again to repeat the request without repeating its effect",
    "schema": {"type": "string", "pattern": "^[!-~][ -~]{0,254}$"},
}


class GuardedRoute(APIRoute):
    """Nothing of the body is read until the caller has been admitted."""

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        self._options = dict(options)
        documented: dict[str, Any] = {"security": [{name: []} for name in SECURITY_SCHEMES]}
        if "GET" not in options["methods"]:
            endpoint = recorded(endpoint, options["status_code"] or 200)
            documented["parameters"] = [_IDEMPOTENCY_KEY]
        options["openapi_extra"] = documented | (options["openapi_extra"] or {})
        super().__init__(path, endpoint, **options)

    def shortcut(self, prefix: str) -> Self:
        """A twin for the application's own list, which is searched much sooner than a router's."""
        options = self._options | {"include_in_schema": False}
        return type(self)(prefix + self.path, self.endpoint, **options)

    def admitted_handler(self) -> Handler:
        return super().get_route_handler()

    def get_route_handler(self) -> Handler:
        roles, handle = ROLES_BY_ACTION[self.name], self.admitted_handler()
        strays = StrayParameters(self)

        async def guarded(request: Request) -> Response:
            request.state.principal = principal = await _admit(request, roles)
            if principal.tags is not None:
                request.state.principal = await _keep_to_tags(request, principal, self.name)
            body = b""
            if request.method != "GET":
                request, body = await read_body(request, principal.role)
                request.state.write = Write(request, self.name, body)
            ignored = request.scope["query_string"] and strays.check(request, body)
            response = await handle(request)
            response.headers.setdefault("cache-control", "no-store")
            if ignored:
                response.headers[HEADER] = ignored
            return response

        return guarded


class PolledRoute(GuardedRoute):
    """For an async GET that takes `request` and plain parameters, and returns a `Response`.

    FastAPI's handling of parameters costs more than all the rest of such a request, so they go
    straight to pydantic. Only a request that fails there is left to FastAPI, to word the error.
    """

    def admitted_handler(self) -> Handler:
        in_full = super().admitted_handler()
        in_query = [field.alias for field in self.dependant.query_params]
        endpoint = validate_call(config={"arbitrary_types_allowed": True})(self.endpoint)

        async def handle(request: Request) -> Response:
            arguments = dict(request.path_params)
            if request.scope["query_string"]:
                query = request.query_params
                arguments |= {name: query[name] for name in in_query if name in query}
            try:
                response: Response = await endpoint(request, **arguments)
            except ValidationError:
                return await in_full(request)
            return response

        return handle


class OpenRoute(APIRoute):
    """For signing in, before which there is no key."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def unguarded(request: Request) -> Response:
            request, _ = await read_body(request, Role.DEVICE)  # whose limit is the lowest
            response = await handle(request)
            response.headers["cache-control"] = "no-store"
            return response

        return unguarded


def guarded_router(tag: str, route_class: type[GuardedRoute] = GuardedRoute) -> APIRouter:
    return APIRouter(tags=[tag], route_class=route_class)


async def _admit(request: Request, roles: frozenset[Role]) -> Principal:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not secret:
        raise HTTPException(401, "send a key, as `Authorization: Bearer KEY`", _CHALLENGE)
    shared = request.app.state
    secret = secret.strip()
    reads = shared.person_reads if secret.startswith(TOKEN_PREFIX) else shared.key_reads
    principal: Principal | None = await reads.ask(digest_of(secret))
    if principal is None or (
        principal.expires_at and principal.has_expired(shared.service.clock())
    ):
        raise HTTPException(401, _why_refused(secret, principal), _CHALLENGE)
    shared.rate_limits.charge(principal)
    if principal.role not in roles:
        raise HTTPException(403, f"this needs the role {' or '.join(sorted(roles))}")
    return principal


def _why_refused(secret: str, principal: Principal | None) -> str:
    if secret.startswith(TOKEN_PREFIX):
        return "the sign-in has ended: sign in again"
    if principal and principal.expires_at:
        return f"the key expired at {rfc3339(principal.expires_at)}"
    return "the key is unknown, or has been revoked"


async def _keep_to_tags(request: Request, principal: Principal, action: str) -> Principal:
    """The principal, with the tags that count for this action."""
    if Role.VIEWER in ROLES_BY_ACTION[action] and action != "get_current_key":
        principal = principal.as_reader()
    if principal.tags is None:
        return principal
    if (feeder_id := request.path_params.get("feeder_id")) is not None:
        if refusal := await request.app.state.tag_reads.ask((principal, feeder_id)):
            raise refusal
    elif action not in ACTIONS_KEPT_TO_TAGS:
        raise beyond_tags(principal, "", "this is for the whole fleet")
    return principal
