"""Keys and roles."""

from datetime import datetime
from enum import StrEnum
from typing import Self

from pydantic import model_validator

from app.schemas.common import Answer, CustomerId, Lfdi, PathName, Text
from solver_core.formats.case import Input


class Role(StrEnum):
    OPERATOR = "operator"
    VIEWER = "viewer"
    AGGREGATOR = "aggregator"
    DEVICE = "device"


_SCOPE = ("aggregator", "feeder", "customer", "lfdi")
_REQUIRED_SCOPE = {Role.AGGREGATOR: {"aggregator"}, Role.DEVICE: {"feeder", "customer"}}
_OPTIONAL_SCOPE = {Role.AGGREGATOR: {"feeder", "lfdi"}}


class NewKey(Input):
    """A device needs `feeder` and `customer`. An aggregator needs its name, and may be held to
    one `feeder`. Over CSIP-AUS, the certificate with an aggregator's `lfdi` acts as its key."""

    role: Role
    name: Text | None = None
    aggregator: PathName | None = None
    feeder: PathName | None = None
    customer: CustomerId | None = None
    lfdi: Lfdi | None = None

    @model_validator(mode="after")
    def _scope_fits_role(self) -> Self:
        given = {field for field in _SCOPE if getattr(self, field)}
        required = _REQUIRED_SCOPE.get(self.role, set())
        if lacking := required - given:
            raise ValueError(f"the role {self.role} needs {' and '.join(sorted(lacking))}")
        if surplus := given - required - _OPTIONAL_SCOPE.get(self.role, set()):
            raise ValueError(f"the role {self.role} takes no {' or '.join(sorted(surplus))}")
        return self


class Key(Answer):
    id: str
    role: Role
    name: str | None
    aggregator: str | None
    feeder: str | None
    customer: str | None
    lfdi: str | None
    created_at: datetime


class IssuedKey(Key):
    """The only answer that holds the key itself."""

    key: str
