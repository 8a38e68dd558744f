"""An id for each request, in its answer and in every log line that it causes."""

import logging
import re
import secrets
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.logs import request_id

log = logging.getLogger("app.api")

_HEADER = b"x-request-id"
_WELL_FORMED = re.compile(rb"(?!.*lw_)[\w.:-]{1,64}")  # and not a key, sent by mistake


class TraceRequests:
    """A proxy's `X-Request-Id` is kept. Reads that succeed are logged only at `debug`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        given = next((value for name, value in scope["headers"] if name == _HEADER), b"")
        identity = given.decode() if _WELL_FORMED.fullmatch(given) else secrets.token_hex(8)
        request_id.set(identity)  # left set, for the server's own report of an exception
        started, status = time.perf_counter(), 500

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message.get("headers", ()), (_HEADER, identity.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        finally:
            level = logging.DEBUG if scope["method"] == "GET" and status < 400 else logging.INFO
            if log.isEnabledFor(level):
                principal = scope.get("state", {}).get("principal")
                about = {
                    "method": scope["method"],
                    "path": scope["path"],
                    "status": status,
                    "key_id": principal and principal.key_id,
                    "took_s": round(time.perf_counter() - started, 4),
                }
                log.log(level, "request", extra=about)
