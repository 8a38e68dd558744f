"""Overrides: an operator's caps on what designs and fallbacks allow."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from app.schemas.common import Answer, Body, CustomerId, Text, Time
from app.schemas.feeders import Tag
from solver_core.formats.case import MAX_CUSTOMERS, Amount

_MOST_NAMED = 20_000
_GENERATION = "Caps each device's own output, even what its home would use, and so its export too"
_CONSUMPTION = "Caps what each device itself draws, even from its home's solar, and so its import"
_DISCONNECT = "Orders each device to stop, reactive power included, and to disconnect"
_EXACT_TIMES = (
    "Over CSIP-AUS, it is sent at once as controls from `start` to `end`, and leaves the default "
    "alone. JSON envelopes are still capped for whole intervals"
)
_RANDOMIZE_START = (
    "With `exact_times`: each CSIP-AUS device starts up to this much later, at random, and keeps "
    "within its fallback"
)


class OverrideTerms(Body):
    start: Time
    end: Time
    reason: Text
    export_kw: Amount | None = None
    import_kw: Amount | None = None
    generation_kw: Amount | None = Field(default=None, description=_GENERATION)
    consumption_kw: Amount | None = Field(default=None, description=_CONSUMPTION)
    disconnect: bool = Field(default=False, description=_DISCONNECT)
    exact_times: bool = Field(default=False, description=_EXACT_TIMES)
    randomize_start_s: Annotated[int, Field(ge=1, le=3600)] | None = Field(
        default=None, description=_RANDOMIZE_START
    )


class NewOverride(OverrideTerms):
    """Caps each customer's flexible power in every interval that overlaps `[start, end)`.

    Without `customers` it holds for the whole feeder. A direction that is left out is not capped.
    """

    customers: Annotated[list[CustomerId], Field(min_length=1, max_length=MAX_CUSTOMERS)] | None = (
        None
    )


class NewFleetOverride(OverrideTerms):
    """An override for every customer of many feeders. With no `feeders` or `tags`, of them all."""

    feeders: Annotated[list[Text], Field(min_length=1, max_length=_MOST_NAMED)] | None = Field(
        default=None, description="The ids of feeders to cover"
    )
    tags: Annotated[list[Tag], Field(min_length=1, max_length=_MOST_NAMED)] | None = Field(
        default=None, description="Covers each feeder that has, or comes to have, any of these"
    )


class _StoredTerms(Answer):
    id: str
    start: datetime
    end: datetime
    reason: str
    export_kw: float | None
    import_kw: float | None
    generation_kw: float | None = Field(description=_GENERATION)
    consumption_kw: float | None = Field(description=_CONSUMPTION)
    disconnect: bool = Field(description=_DISCONNECT)
    exact_times: bool = Field(description=_EXACT_TIMES)
    randomize_start_s: int | None = Field(description=_RANDOMIZE_START)
    created_at: datetime
    created_by: str
    lifted_at: datetime | None


class OverrideState(_StoredTerms):
    """`created_by` is the id of a key."""

    customers: list[str] | None
    fleet_override_id: str | None = Field(
        description="The override for many feeders that this is a part of"
    )


class FleetOverrideState(_StoredTerms):
    """`created_by` is the id of a key."""

    feeders: list[str] = Field(
        description="The feeders that it covers, less those where it was lifted by itself"
    )
    tags: list[str] | None = Field(description="The tags that it was set for")
    whole_fleet: bool = Field(description="Whether it was set for every feeder")


class OverrideProgress(Answer):
    """How far an override has got. Only CSIP-AUS devices can be followed one by one."""

    customers: int = Field(description="The customers under it that are known to have a device")
    devices: int = Field(description="How many of those have a CSIP-AUS device")
    fetched: int = Field(
        description="Devices that fetched a control with it, or whose aggregator was notified"
    )
    responded: int = Field(description="Devices that said they received or started that control")
    complied: int = Field(description="Devices whose latest readings since then are within it")
    exceeded: int = Field(description="Devices whose latest readings since then are beyond it")
