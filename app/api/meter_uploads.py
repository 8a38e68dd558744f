"""Routes that take readings. The API's own process reads only a small body.

A larger one is queued, and its sender waits for the receipt without holding a thread. The very
smallest, which a fleet sends all day, share their transactions.
"""

import io
import json
import logging
import threading
import time
import zipfile
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

import anyio
from fastapi import Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel

from app.api.guard import GuardedRoute, Handler
from app.api.problems import problem
from app.api.table_uploads import TAKES_TABLES, is_json, table_in
from app.api.writes import Write
from app.operations.compliance.small_posts import SmallPost
from app.operations.compliance.uploads import UNFINISHED, SentReadings, describe_upload, find_upload
from app.schemas.measurements import MAX_READINGS, NewReadings, ReadingsReceipt, Upload
from app.schemas.tables import MeterOptions
from app.service import Service
from app.store.database import TEMPORARY
from app.store.readings import MeterUpload
from app.tables.reader import ZIP
from app.uploading.supervising import run_next_upload

log = logging.getLogger(__name__)

SMALL_BYTES = 256 << 10
# No table of as many readings as release 0.1 took is this large, so no old program sends one.
HUGE_BYTES = 64 << 20
LONGEST_WAIT_S = 10.0  # for more readings than that release took

_SHARED_BYTES = 8 << 10
_SMALL_WORKBOOK_BYTES = 1 << 20
_POLL_S = 0.1
_PROCESSES = threading.BoundedSemaphore(2)  # that one API process starts at a time
_METER_FILES = (
    *("application/zip", "application/x-zip-compressed", "application/gzip", "application/x-gzip"),
    *("application/xml", "application/atom+xml", "text/xml"),
)
_FILE = {"schema": {"type": "string", "format": "binary"}}

TAKES_READINGS: dict[str, Any] = {
    "status_code": 201,
    "response_model": None,
    "responses": {
        201: {"model": ReadingsReceipt},
        202: {"model": Upload, "description": "It is being stored: follow `Location`"},
    },
    "openapi_extra": {
        "requestBody": {
            "content": TAKES_TABLES["requestBody"]["content"]
            | dict.fromkeys(("application/zip", "application/gzip", "application/xml"), _FILE)
        }
    },
}


async def _sent_readings(
    request: Request, options: Annotated[MeterOptions, Query()]
) -> SentReadings | None:
    """None if the body is JSON that has been read already."""
    if getattr(request.state, "has_unread_json", False):
        return SentReadings(await request.body(), None)
    file = await table_in(request, options, _METER_FILES)
    if file is None:
        return None
    assert isinstance(file.options, MeterOptions)
    return SentReadings(file.content, file.options, file.charset)


Sent = Annotated[SentReadings | None, Depends(_sent_readings)]


def prefers_a_job(request: Request) -> bool:
    return "respond-async" in ",".join(request.headers.getlist("prefer")).lower()


def is_small(sent: SentReadings) -> bool:
    """An archive can hold much more than its size, and a workbook declares how much."""
    if len(sent.content) > SMALL_BYTES or sent.options is None or sent.content[:2] == b"\x1f\x8b":
        return False
    if sent.content.startswith(ZIP):
        with suppress(Exception), zipfile.ZipFile(io.BytesIO(sent.content)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            return "[Content_Types].xml" in archive.namelist() and size < _SMALL_WORKBOOK_BYTES
    return True


class ReadingsRoute(GuardedRoute):
    """For a route that answers with a receipt or, with its `Location`, an upload that it queued."""

    def admitted_handler(self) -> Handler:
        in_full = super().admitted_handler()

        async def handle(request: Request) -> Response:
            body = await request.body()
            if request.headers.get("content-type") == "application/json" or is_json(request):
                if len(body) > SMALL_BYTES or prefers_a_job(request):
                    request = _with_unread_json(request, body)
                elif receipt := await _posted_with_others(request, self.name, body):
                    return _json(receipt, 201, {})
            answer = await in_full(request)
            if "location" not in answer.headers:
                return answer
            is_huge = len(body) > HUGE_BYTES and not hasattr(request.state, "has_unread_json")
            return await _outcome(request, answer, waits=not (is_huge or prefers_a_job(request)))

        return handle


async def _posted_with_others(request: Request, action: str, body: bytes) -> ReadingsReceipt | None:
    """None if nothing was stored. The route itself then takes it, and words any refusal."""
    if len(body) > _SHARED_BYTES or request.scope["query_string"]:
        return None
    try:
        sent = NewReadings.model_validate(json.loads(body))
    except ValueError:
        return None
    write: Write = request.state.write
    post = SmallPost(
        request.state.principal,
        request.path_params.get("feeder_id"),
        sent.readings,
        write.attempt,
        action,
        partial(write.audited_request, sent),
    )
    if not post.can_share:
        return None
    receipt: ReadingsReceipt | None = await request.app.state.reading_posts.ask(post)
    return receipt


def _with_unread_json(request: Request, body: bytes) -> Request:
    """FastAPI would parse it in the event loop, while every other request waits."""

    async def receive() -> dict[str, Any]:
        return {"type": "http.request", "body": body}

    request.state.has_unread_json = True
    headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
    headers.append((b"content-type", b"application/octet-stream"))
    unread = Request({**request.scope, "headers": headers}, receive)
    unread._body = body  # or it would be copied
    return unread


async def _outcome(request: Request, queued: Response, *, waits: bool) -> Response:
    service: Service = request.app.state.service
    location, since = queued.headers["location"], time.monotonic()
    headers = {
        name: queued.headers[name] for name in queued.headers if name == "idempotent-replayed"
    }

    def look() -> MeterUpload:
        with service.database.reading() as session:
            return find_upload(session, request.state.principal, location.rpartition("/")[2])

    upload = await run_in_threadpool(look)
    if waits and upload.status in UNFINISHED:
        threading.Thread(target=_see_through, args=(service, upload.id), daemon=True).start()
    while waits and upload.status in UNFINISHED:
        await anyio.sleep(_POLL_S)
        upload = await run_in_threadpool(look)
        is_long = (upload.readings or 0) > MAX_READINGS and upload.status in UNFINISHED
        waits = not (is_long and time.monotonic() > since + LONGEST_WAIT_S)
    described = describe_upload(upload)
    if not waits:
        return _json(described, 202, headers | {"location": location})
    if described.receipt:
        return _json(described.receipt, 201, headers)
    return problem(upload.refusal_status or 500, *described.errors)


def _see_through(service: Service, upload_id: str) -> None:
    """Until it is finished, whoever does that."""
    while True:
        try:
            with _PROCESSES:
                if run_next_upload(service, upload_id=upload_id):
                    continue
            with service.database.reading() as session:
                upload = session.get(MeterUpload, upload_id)
            if upload is None or upload.status not in UNFINISHED:
                return
        except TEMPORARY as error:
            log.warning("an upload waits for the database: %s", type(error).__name__)
        time.sleep(1)


def _json(body: BaseModel, status: int, headers: dict[str, str]) -> Response:
    return Response(body.model_dump_json(), status, headers, "application/json")
