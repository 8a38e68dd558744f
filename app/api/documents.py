"""Answers that are stored files, sent as they are."""

from typing import Any

from fastapi import Response

from app.store.tables import NetworkUpload

_BINARY = "application/octet-stream"
MODEL_FILE: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {_BINARY: {}}, "description": "The file as it was uploaded"}},
}


def json_document(text: str) -> Response:
    return Response(text, media_type="application/json")


def model_file(upload: NetworkUpload) -> Response:
    headers = {
        "Content-Disposition": f'attachment; filename="{upload.filename}"',
        "X-Content-Type-Options": "nosniff",
    }
    return Response(upload.model, headers=headers, media_type=_BINARY)
