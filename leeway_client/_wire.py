"""Records as JSON and back."""

import dataclasses
import json
from datetime import UTC, datetime
from functools import cache
from types import UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from leeway_client.errors import UnavailableError
from leeway_client.records import Capability

Kind = TypeVar("Kind")

_fields_of = cache(get_type_hints)


def time_text(moment: datetime) -> str:
    if moment.utcoffset() is None:
        raise ValueError(f"{moment} has no time zone: use datetime.now(UTC), or give it a tzinfo")
    return moment.astimezone(UTC).isoformat()


def encode(body: object) -> bytes:
    return json.dumps(body, default=_plain, allow_nan=False).encode()


def decode(kind: type[Kind], value: object) -> Kind:
    """Fields that the record doesn't have are passed over, so a later service can add some."""
    try:
        return cast(Kind, _decoded(kind, value))
    except (KeyError, TypeError, ValueError) as error:
        raise UnavailableError(f"the answer is not one of Leeway's: {error!r}") from error


def _plain(value: Any) -> object:
    """What a capability leaves out, the service keeps as it was."""
    if isinstance(value, datetime):
        return time_text(value)
    if isinstance(value, Capability):
        return {name: each for name, each in vars(value).items() if each is not None}
    return dataclasses.asdict(value)


def _decoded(kind: Any, value: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:  # always `X | None`
        return None if value is None else _decoded(parts[0], value)
    if origin in (list, tuple):
        return origin(_decoded(parts[0], each) for each in value)
    if kind is datetime:
        return datetime.fromisoformat(value)
    if kind in (float, int, str, bool):
        if not isinstance(value, (int, float) if kind is float else kind):
            raise TypeError(f"{value!r} is no {kind.__name__}")
        return kind(value)
    # A field that an earlier service leaves out has a default. Any other raises a TypeError.
    given = _fields_of(kind).keys() & dict(value).keys()
    return kind(**{name: _decoded(_fields_of(kind)[name], value[name]) for name in given})
