"""The audit log: who changed what, and when."""

from datetime import datetime
from typing import Any

from app.schemas.common import Answer
from app.schemas.keys import Role


class AuditedRequest(Answer):
    """The HTTP request that made a change, or what `leeway onboard` changed, as its `body`."""

    id: str | None
    """The `X-Request-Id` of its answer, by which the service's log can be searched."""
    method: str
    """`POST`, `PUT`, `PATCH` or `DELETE`. Empty for a command."""
    path: str
    """The URL's path, decoded, such as `/v1/feeders/lane`, or else the command."""
    query: str
    """What followed the `?`, as it was sent, cut to 2,000 characters."""
    body: dict[str, Any] | None
    """The fields that were sent, where the body was JSON of up to 64 KiB. Otherwise null."""
    body_bytes: int
    """The size of the body as it was sent."""
    body_sha256: str
    """The hash of those bytes in hexadecimal, by which a file can be recognised."""


class AuditedPerson(Answer):
    """Someone who had signed in, as the OpenID Connect provider named them at the time."""

    subject: str
    """The provider's id for them, which never changes."""
    name: str | None
    """Their name, if the provider gave one."""
    email: str | None
    """Their e-mail address, if the provider gave one."""


class AuditRecord(Answer):
    """One write that was accepted."""

    id: int
    """Later entries have higher numbers."""
    time: datetime
    """When the write was made."""
    key_id: str
    """The id of the key that made it, `local` for the command line, or `person:` and a subject."""
    key_name: str | None
    """That key's label, if it has one."""
    person: AuditedPerson | None
    """Who made it, if they had signed in. Null for a key."""
    role: Role
    """The role that the write was made in."""
    aggregator: str | None
    """Whose key it was, if an aggregator's."""
    customer: str | None
    """Whose key it was, if a device's."""
    action: str
    """The route's `operationId`, such as `set_override`."""
    feeder: str | None
    """The id of the feeder concerned, if there was one."""
    object_id: str | None
    """The id of the key, run or override concerned, if there was one."""
    request: AuditedRequest | None
    """Null for a write over CSIP-AUS, and for keys that were made with the command line."""
