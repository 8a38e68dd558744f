"""Why the service can't do what was asked. Bad values are `solver_core.errors.InputError`."""

from collections.abc import Mapping
from typing import Any

from solver_core.errors import InputError, InputProblem


class NotFoundError(InputError):
    """There is no such thing, or it is another party's: the caller can't tell which."""


class ForbiddenError(InputError):
    """The caller has the role for this, but it would reach past the caller's tags or expiry."""


class ConflictError(InputError):
    """The request is well formed, but not possible in the present state."""


class NotReadyError(RuntimeError):
    """The installation can't do this now. It may need an operator's attention."""


class BusyError(NotReadyError):
    """A lock was held by another for longer than the caller would wait."""

    def __str__(self) -> str:
        return "another write holds a lock that this one needs, so nothing was changed: try again"


def message_of(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, worded to follow the name of its field."""
    if error["type"] == "extra_forbidden":
        return "is not a known field"
    if error["type"] == "missing":
        return "is required"
    return str(error["msg"]).removeprefix("Value error, ").replace("Input should", "should")


def not_found(kind: str, name: str) -> NotFoundError:
    return NotFoundError(InputProblem("", f"there is no {kind} {name!r}"))
