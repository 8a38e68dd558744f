"""Reading a request's body within the limits on its size and its nesting."""

import re

from fastapi import HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect
from starlette.types import Message

from app.schemas.keys import Role

MAX_NESTING = 32
_SMALL_BODY = 256 << 10
# Only operators upload models and forecasts.
_MAX_BODY_MB = {Role.AGGREGATOR: 64, Role.DEVICE: 4}

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ONE_KIND_OF_BRACKET = bytes.maketrans(b"{}", b"[]")


async def read_body(request: Request, role: Role) -> tuple[Request, bytes]:
    """The body, and a request that has it already. Too large a one is refused unread."""
    largest_mb = request.app.state.service.settings.max_body_mb
    limit_mb = min(largest_mb, _MAX_BODY_MB.get(role, largest_mb))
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
    capped = Request(request.scope, receive)
    try:
        pieces = [piece async for piece in capped.stream()]
    except ClientDisconnect:
        raise HTTPException(400, "the connection closed before the body's end") from None
    # A small body, such as an override's, mustn't wait for a thread. Joining a large one takes
    # long enough to hold up other requests.
    is_small = received < _SMALL_BODY
    body = b"".join(pieces) if is_small else await run_in_threadpool(b"".join, pieces)
    capped._body = body  # where Starlette keeps a body that it has read
    is_json = "json" in request.headers.get("content-type", "").partition(";")[0].lower()
    if is_json and (
        _is_too_deep(body) if is_small else await run_in_threadpool(_is_too_deep, body)
    ):
        raise HTTPException(400, f"the body is nested deeper than the limit of {MAX_NESTING}")
    return capped, body


def _is_too_deep(document: bytes) -> bool:
    """Found from the brackets alone, so that nothing recurses."""
    unescaped = document.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = unescaped.translate(_ONE_KIND_OF_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = re.sub(rb'"[^"]*"?', b"", marks)
    if b"[" * (MAX_NESTING + 1) in brackets:
        return True
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")  # takes off the innermost level
    return b"[]" in brackets
