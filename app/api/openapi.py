"""What the OpenAPI document needs beyond what FastAPI works out."""

from typing import Any

from fastapi import FastAPI

from app.api.guard import SECURITY_SCHEMES
from app.api.problems import MEDIA_TYPE

# A name in a path means the same on every route, so it is described once.
_PATH_PARAMETERS = {
    "aggregator": "The aggregator's name in the register, which is also its cohort's id.",
    "customer_id": "The customer's id: its load's name in the network, in any case.",
    "feeder_id": "The `id` that the feeder was created with.",
    "key_id": "The key's `id`, and not the secret itself.",
    "lfdi": "The LFDI of the client's certificate, as 40 hexadecimal digits.",
    "override_id": "The `id` that setting the override answered with.",
    "run_id": "The run's `id`, which its envelopes give as `run_id`.",
    "upload_id": "The `id` that a large upload was accepted with.",
}


def complete_document(api: FastAPI) -> None:
    """FastAPI knows nothing of the guard, and files every model under application/json."""
    generate = api.openapi

    def document() -> dict[str, Any]:
        schema = generate()
        schema["components"]["securitySchemes"] = SECURITY_SCHEMES
        _pairs_as_arrays(schema["components"]["schemas"])
        for path in schema["paths"].values():
            for operation in path.values():
                for parameter in operation.get("parameters", ()):
                    if parameter["in"] == "path" and parameter["name"] in _PATH_PARAMETERS:
                        parameter.setdefault("description", _PATH_PARAMETERS[parameter["name"]])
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
