"""Answers that are sent as bytes: stored files, and envelopes with their ETags."""

import hashlib
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel

from app.store.tables import NetworkUpload

_BINARY = "application/octet-stream"
MODEL_FILE: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {_BINARY: {}}, "description": "The file as it was uploaded"}},
}
NOT_MODIFIED: dict[int | str, dict[str, Any]] = {
    304: {"description": "It still has an ETag that was sent in `If-None-Match`"}
}


def tagged(request: Request, answer: BaseModel) -> Response:
    """A cache may keep it, but must ask before each use: an override can come at any moment."""
    body = answer.model_dump_json().encode()
    etag = f'"{hashlib.blake2b(body, digest_size=12).hexdigest()}"'
    headers = {"etag": etag, "cache-control": "private, no-cache", "vary": "Authorization, Accept"}
    held = request.headers.get("if-none-match", "")
    if etag in held or held == "*":
        return Response(status_code=304, headers=headers)
    return Response(body, headers=headers, media_type="application/json")


def inline_schema(model: type[BaseModel]) -> Any:
    """For a route's second media type, whose models FastAPI doesn't collect."""
    schema = model.model_json_schema(mode="serialization")
    parts = schema.pop("$defs", {})

    def inlined(node: Any) -> Any:
        if isinstance(node, list):
            return [inlined(each) for each in node]
        if not isinstance(node, dict):
            return node
        whole = parts[node["$ref"].rpartition("/")[2]] | node if "$ref" in node else node
        return {key: inlined(value) for key, value in whole.items() if key != "$ref"}

    return inlined(schema)


def json_document(text: str) -> Response:
    return Response(text, media_type="application/json")


def model_file(upload: NetworkUpload) -> Response:
    headers = {
        "Content-Disposition": f'attachment; filename="{upload.filename}"',
        "X-Content-Type-Options": "nosniff",
    }
    return Response(upload.model, headers=headers, media_type=_BINARY)
