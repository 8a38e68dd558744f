"""Readings at the meter."""

from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from app.schemas.common import Answer, Body, CustomerId, StoredDespite, Time
from app.schemas.keys import Role
from solver_core.errors import InputProblem
from solver_core.formats.case import SignedAmount

MAX_READINGS = 200_000
LONGEST_READING = timedelta(hours=24)
MAX_VOLTAGE_V = 1e6


class Reading(Body):
    """The means at a customer's meter over `[start, end)`."""

    customer: CustomerId
    """Its id, or its `connection_point_id`."""
    start: Time
    """When the reading began."""
    end: Time
    """When it ended, 24 hours later at most."""
    site_kw: SignedAmount
    """Active power, export positive."""
    site_kvar: SignedAmount | None = None
    """Reactive power, injection positive. Without it, only the limits in kW are judged."""
    voltage_v: Annotated[float, Field(ge=0, le=MAX_VOLTAGE_V)] | None = None
    """The voltage at the meter, for judging volt-var and estimating the source's voltage."""

    @field_validator("end")
    @classmethod
    def _soon_after_start(cls, end: datetime, info: ValidationInfo) -> datetime:
        start = info.data.get("start")
        if start and not start < end <= start + LONGEST_READING:
            raise ValueError("must be after start, by 24 hours at most")
        return end


class NewReadings(Body):
    readings: Annotated[list[Reading], Field(min_length=1, max_length=MAX_READINGS)]
    """Each replaces one of the same customer, start and end. Only an operator's replaces an
    operator's."""


class ReadingsReceipt(Answer):
    readings: int
    """How many were received."""
    replaced: int
    """How many stored readings now have other figures."""
    customers: int
    """How many customers the readings are of."""
    feeders: list[str]
    """The ids of those customers' feeders."""
    start: datetime
    """The start of the earliest reading."""
    end: datetime
    """The end of the latest."""
    warnings: StoredDespite


class StoredReading(Answer):
    """The means at a customer's meter over `[start, end)`."""

    customer: str
    """Its id."""
    start: datetime
    """When the reading began."""
    end: datetime
    """When it ended."""
    site_kw: float
    """Active power, export positive."""
    site_kvar: float | None
    """Reactive power, injection positive. Null if it was not measured."""
    voltage_v: float | None
    """The voltage at the meter. Null if it was not measured."""
    controlled_kw: float | None
    """The consumption on a controlled-load channel, which `site_kw` includes. Null if the meter has
    none."""
    estimated: bool
    """Whether its file flagged it as an estimate. It is then neither judged nor learnt from."""
    reported_by: Role
    """The role of the key that sent it."""
    received_at: datetime
    """When the service stored it."""


class Upload(Answer):
    """Readings that are read and stored as a job."""

    id: str
    """Names it in `GET /uploads/{id}`."""
    feeder: str | None
    """The id of the feeder that it was posted to. Null if it is for any feeders."""
    status: Literal["queued", "running", "succeeded", "failed"]
    """`succeeded` and `failed` are final. Until then, ask again."""
    progress: float
    """From 0 to 1. Readings are stored in the second half."""
    readings: int | None
    """How many it has. Null until it has been read."""
    received_at: datetime
    """When it was sent."""
    receipt: ReadingsReceipt | None
    """What was stored. Null until it has succeeded."""
    errors: list[InputProblem]
    """Why it has failed, up to a hundred things."""
