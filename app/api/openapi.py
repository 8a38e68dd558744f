"""What the OpenAPI document needs beyond what FastAPI works out."""

from typing import Any

from fastapi import FastAPI

from app.api.guard import SECURITY_SCHEMES
from app.api.problems import MEDIA_TYPE


def complete_document(api: FastAPI) -> None:
    """FastAPI knows nothing of the guard, and files every model under application/json."""
    generate = api.openapi

    def document() -> dict[str, Any]:
        schema = generate()
        schema["components"]["securitySchemes"] = SECURITY_SCHEMES
        _pairs_as_arrays(schema["components"]["schemas"])
        for path in schema["paths"].values():
            for operation in path.values():
                content = operation["responses"]["default"]["content"]
                if MEDIA_TYPE not in content:
                    content[MEDIA_TYPE] = content.popitem()[1]
        return schema

    api.openapi = document  # type: ignore[method-assign]


def _pairs_as_arrays(node: object) -> None:
    """Say the same of a point `[p, q]` without `prefixItems`, which many tools misread."""
    if isinstance(node, dict):
        parts = node.get("prefixItems")
        if parts and all(part == parts[0] for part in parts):
            node["items"] = node.pop("prefixItems")[0]
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            _pairs_as_arrays(child)
