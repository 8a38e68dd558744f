"""The audit log: who changed what, and when."""

from datetime import datetime
from typing import Any

from app.schemas.common import Answer
from app.schemas.keys import Role


class AuditedRequest(Answer):
    """`body` is kept where it was JSON of up to 64 KiB. Any other is known by its hash."""

    id: str | None
    method: str
    path: str
    query: str
    body: dict[str, Any] | None
    body_bytes: int
    body_sha256: str


class AuditRecord(Answer):
    """`action` is the route's `operationId`, and `object_id` the key, run or override concerned.

    What was done with the command line has the `key_id` `local`, and no `request`.
    """

    id: int
    time: datetime
    key_id: str
    key_name: str | None
    role: Role
    aggregator: str | None
    customer: str | None
    action: str
    feeder: str | None
    object_id: str | None
    request: AuditedRequest | None
