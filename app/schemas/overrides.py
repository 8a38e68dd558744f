"""Overrides: an operator's caps on what designs and fallbacks allow."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Text, Time
from app.schemas.feeders import Tag
from solver_core.formats.case import MAX_CUSTOMERS, Amount

_MOST_NAMED = 20_000
_EXPORT = (
    "Caps each customer's flexible export. Null is no cap, and 0 also stops the device itself."
)
_IMPORT = "The same for flexible import."
_GENERATION = "Caps each device's own output, even what its home would use. Null is no cap."
_CONSUMPTION = "Caps what each device itself draws, even from its home's solar. Null is no cap."
_DISCONNECT = "Orders each device to stop, reactive power included, and to disconnect."
_EXACT_TIMES = (
    "Over CSIP-AUS, it is sent at once as controls from `start` to `end`, and leaves the default "
    "alone. JSON envelopes are still capped for whole intervals."
)
_RANDOMIZE_START = (
    "With `exact_times`: each CSIP-AUS device starts up to this much later, at random, and keeps "
    "within its fallback. Null is no delay."
)


class OverrideTerms(Body):
    start: Time
    """From when it holds. An interval that it overlaps at all is capped for its whole length."""
    end: Time
    """Until when it holds, unless it is lifted."""
    reason: Text
    """Why it is set, for people. The feeder's alert shows it."""
    export_kw: Amount | None = Field(default=None, description=_EXPORT)
    import_kw: Amount | None = Field(default=None, description=_IMPORT)
    generation_kw: Amount | None = Field(default=None, description=_GENERATION)
    consumption_kw: Amount | None = Field(default=None, description=_CONSUMPTION)
    disconnect: bool = Field(default=False, description=_DISCONNECT)
    exact_times: bool = Field(default=False, description=_EXACT_TIMES)
    randomize_start_s: Annotated[int, Field(ge=1, le=3600)] | None = Field(
        default=None, description=_RANDOMIZE_START
    )


class NewOverride(OverrideTerms):
    """Caps each customer's flexible power in every interval that overlaps `[start, end)`."""

    customers: Annotated[list[CustomerId], Field(min_length=1, max_length=MAX_CUSTOMERS)] | None = (
        None
    )
    """The ids of the customers to cap. Left out, it holds for the whole feeder."""


class NewFleetOverride(OverrideTerms):
    """An override for every customer of many feeders. With no `feeders` or `tags`, of them all."""

    feeders: Annotated[list[Text], Field(min_length=1, max_length=_MOST_NAMED)] | None = None
    """The ids of feeders to cover."""
    tags: Annotated[list[Tag], Field(min_length=1, max_length=_MOST_NAMED)] | None = None
    """Covers each feeder that has, or comes to have, any of these."""


class _StoredTerms(Answer):
    id: str
    """Names it for lifting, and for following its progress."""
    start: datetime
    """From when it holds."""
    end: datetime
    """Until when it was set to hold."""
    reason: str
    """Why it was set, for people."""
    export_kw: float | None = Field(description=_EXPORT)
    import_kw: float | None = Field(description=_IMPORT)
    generation_kw: float | None = Field(description=_GENERATION)
    consumption_kw: float | None = Field(description=_CONSUMPTION)
    disconnect: bool = Field(description=_DISCONNECT)
    exact_times: bool = Field(description=_EXACT_TIMES)
    randomize_start_s: int | None = Field(description=_RANDOMIZE_START)
    created_at: datetime
    """When it was set."""
    created_by: str
    """The id of the key that set it."""
    lifted_at: datetime | None
    """When it was lifted. Null if it has not been."""


class OverrideState(_StoredTerms):
    """An override on one feeder."""

    customers: list[str] | None
    """The ids of the customers that it caps. Null for the whole feeder."""
    fleet_override_id: str | None
    """The override for many feeders that this is a part of, if any."""


class FleetOverrideState(_StoredTerms):
    """An override on many feeders."""

    feeders: list[str]
    """The feeders that it covers, less those where it was lifted by itself."""
    tags: list[str] | None
    """The tags that it was set for, if any."""
    whole_fleet: bool
    """Whether it was set for every feeder."""


class OverrideProgress(Answer):
    """How far an override has got. Only CSIP-AUS devices can be followed one by one."""

    customers: int
    """The customers under it that are known to have a device."""
    devices: int
    """How many of those have a CSIP-AUS device."""
    fetched: int
    """Devices that fetched a control with it, or whose aggregator was notified."""
    responded: int
    """Devices that said they received or started that control."""
    complied: int
    """Devices whose latest readings since then are within it."""
    exceeded: int
    """Devices whose latest readings since then are beyond it."""
