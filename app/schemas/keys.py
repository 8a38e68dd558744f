"""Keys and roles."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.schemas.common import Answer, CustomerId, Lfdi, PathName, Text, Time
from app.schemas.feeders import Tag
from solver_core.formats.case import Input


class Role(StrEnum):
    OPERATOR = "operator"
    VIEWER = "viewer"
    AGGREGATOR = "aggregator"
    DEVICE = "device"


_SCOPE = ("aggregator", "feeder", "customer", "lfdi", "tags")
_REQUIRED_SCOPE = {Role.AGGREGATOR: {"aggregator"}, Role.DEVICE: {"feeder", "customer"}}
_OPTIONAL_SCOPE = {
    Role.OPERATOR: {"tags"},
    Role.VIEWER: {"tags"},
    Role.AGGREGATOR: {"feeder", "lfdi"},
}


class NewKey(Input):
    """What a key is to be allowed. A field that its role doesn't take is refused."""

    role: Role
    """`operator` runs the service, and `viewer` reads what an operator reads. `aggregator` acts for
    its own customers, and `device` for one."""
    name: Text | None = None
    """A label for people, which the audit log shows. It need not be unique."""
    aggregator: PathName | None = None
    """The name under which the register lists its customers. An aggregator's key needs it."""
    feeder: PathName | None = None
    """A feeder's id. A device's key needs it. An aggregator's key is held to it, or without it
    reaches the aggregator's customers on every feeder."""
    customer: CustomerId | None = None
    """The id of the one customer that a device's key acts for. Such a key needs it."""
    lfdi: Lfdi | None = None
    """For an aggregator: the CSIP-AUS client whose certificate has this LFDI acts with this key's
    rights. It is 40 hexadecimal digits."""
    tags: Annotated[list[Tag], Field(min_length=1, max_length=100)] | None = None
    """Holds an operator's or a viewer's key to the feeders that have any of these. By default it
    has the tags of whoever issues it, or reaches every feeder if they do."""
    expires_at: Time | None = None
    """When it stops working. By default never, but an operator's or a viewer's key can't outlast
    the key that issues it."""

    @model_validator(mode="after")
    def _scope_fits_role(self) -> Self:
        given = {field for field in _SCOPE if getattr(self, field)}
        required = _REQUIRED_SCOPE.get(self.role, set())
        if lacking := required - given:
            raise ValueError(f"the role {self.role} needs {' and '.join(sorted(lacking))}")
        if surplus := given - required - _OPTIONAL_SCOPE.get(self.role, set()):
            raise ValueError(f"the role {self.role} takes no {' or '.join(sorted(surplus))}")
        return self


class KeyChanges(Input):
    """All that can be changed of a key."""

    expires_at: Time | None
    """When it is to stop working, or null for never."""


class NewDeviceKeys(Input):
    """Keys for many of a feeder's customers. One that has a working key gets no other."""

    customers: Annotated[list[CustomerId], Field(min_length=1, max_length=100_000)] | None = None
    """Their ids. By default, all the feeder's customers."""
    name: Text | None = None
    """A label for each of the keys."""
    expires_at: Time | None = None
    """When they stop working. By default never."""
    replace_before: Time | None = None
    """Rotates: keys that were issued before this time are replaced. Give the same time when
    repeating the request, and it replaces nothing twice."""
    overlap_hours: Annotated[float, Field(ge=0, le=8760)] = 168
    """How long a replaced key goes on working, at most, while its device is given the new one."""


class Key(Answer):
    id: str
    """Names the key in the audit log and for revoking. It is not secret, and can't sign in."""
    role: Role
    """Decides which routes it may call."""
    name: str | None
    """Its label for people, if it was given one."""
    aggregator: str | None
    """Whose customers an aggregator's key reaches. Null for other roles."""
    feeder: str | None
    """The id of the only feeder that it reaches. Null if it is not held to one."""
    customer: str | None
    """The customer that a device's key acts for. Null for other roles."""
    lfdi: str | None
    """The LFDI of the CSIP-AUS certificate that acts as this key, if any."""
    created_at: datetime
    """When it was issued."""
    tags: list[str] | None
    """It reaches the feeders that have any of these. Null if it is not held to tags."""
    expires_at: datetime | None
    """When it stops working, or stopped. Null for never."""
    replaced_at: datetime | None
    """When a bulk issue replaced it, if one did. It works until `expires_at` all the same."""


class IssuedKey(Key):
    """The only answer that holds the key itself."""

    key: str
    """The secret, to send as `Authorization: Bearer KEY`. It can't be shown again."""


class DeviceKeys(Answer):
    """The only answer that holds these keys themselves."""

    feeder: str
    """The feeder's id."""
    items: list[IssuedKey]
    """The new keys, in the order of their customers' ids."""
    skipped: list[str]
    """The customers that got none, as they have a working key already."""
