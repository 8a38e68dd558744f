"""Types that several bodies share."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, Generic, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from app.intervals import EARLIEST, LATEST
from solver_core.formats.case import Input
from solver_core.formats.result import Notice

MAX_PERIODS = 500  # of declarations or allocations, in one request
MAX_TABLE_ROWS = 30_000  # of the register or of declarations, likewise

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_TIME = re.compile(
    r"(?P<local>\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?)(?P<offset>Z|[-+ ]\d\d:\d\d)", re.ASCII
)


def _parse_time(value: Any) -> datetime:
    if isinstance(value, str) and (parts := _TIME.fullmatch(value.upper())):
        # A plus sign that was not escaped in a URL arrives as a space.
        value = datetime.fromisoformat(parts["local"] + parts["offset"].replace(" ", "+"))
    if not isinstance(value, datetime) or value.tzinfo is None:
        raise ValueError("must be an RFC 3339 time with an offset, such as 2030-01-31T14:30:00Z")
    if not EARLIEST <= value < LATEST:
        raise ValueError(f"must be in the years {EARLIEST.year} to {LATEST.year - 1}")
    return value.astimezone(UTC)


def _printable(text: str) -> str:
    if _CONTROL.search(text):
        raise ValueError("must not hold control characters")
    return text


def _fits_in_a_path(name: str) -> str:
    if "/" in name or name in (".", "..") or name != name.strip():
        raise ValueError("is used in URLs, so it can't hold a slash, be dots, or be padded")
    return name


Time = Annotated[datetime, BeforeValidator(_parse_time)]
Text = Annotated[str, Field(min_length=1, max_length=200), AfterValidator(_printable)]
CustomerId = Annotated[Text, AfterValidator(str.lower)]
PathName = Annotated[Text, AfterValidator(_fits_in_a_path)]
Lfdi = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{40}$"), AfterValidator(str.upper)]

# Fields that recur, each with its description. Any other field is described by its docstring.
CustomerIdField = Annotated[
    CustomerId, Field(description="The customer's id: its load's name in the network, in any case.")
]
IntervalStart = Annotated[datetime, Field(description="The first moment of the interval, in UTC.")]
IntervalEnd = Annotated[datetime, Field(description="The first moment after the interval, in UTC.")]
NextCursor = Annotated[
    str | None, Field(description="Pass this as `cursor` for the next page. Null on the last.")
]
StoredDespite = Annotated[
    list[Notice],
    Field(description="What looks doubtful, such as `looks_like_watts`. It is stored anyway."),
]

Item = TypeVar("Item")


class Body(Input):
    """A body that a client writes. Strict, or `true` would be taken for 1 kW."""

    model_config = ConfigDict(strict=True)


class Answer(BaseModel):
    """A body that the service writes."""

    model_config = ConfigDict(
        from_attributes=True,
        json_schema_serialization_defaults_required=True,
        use_attribute_docstrings=True,
    )


class Page(Answer, Generic[Item]):
    """Part of a list."""

    # Pydantic would search the whole stack for the source of each kind of page, which is slow.
    model_config = ConfigDict(use_attribute_docstrings=False)

    items: list[Item] = Field(description="This page's part of the list, in the list's order.")
    next: NextCursor = None
