"""Readings at the meter."""

from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from app.schemas.common import Answer, Body, CustomerId, Time
from app.schemas.keys import Role
from solver_core.errors import InputProblem
from solver_core.formats.case import SignedAmount
from solver_core.formats.result import Notice

MAX_READINGS = 200_000
LONGEST_READING = timedelta(hours=24)
MAX_VOLTAGE_V = 1e6


class Reading(Body):
    """The mean power at a customer's meter over `[start, end)`, export positive.

    `customer` is an id or a connection point.
    """

    customer: CustomerId
    start: Time
    end: Time
    site_kw: SignedAmount
    site_kvar: SignedAmount | None = None
    voltage_v: Annotated[float, Field(ge=0, le=MAX_VOLTAGE_V)] | None = None

    @field_validator("end")
    @classmethod
    def _soon_after_start(cls, end: datetime, info: ValidationInfo) -> datetime:
        start = info.data.get("start")
        if start and not start < end <= start + LONGEST_READING:
            raise ValueError("must be after start, by 24 hours at most")
        return end


class NewReadings(Body):
    """A reading replaces one of the same customer, start and end. Only an operator's replaces
    an operator's."""

    readings: Annotated[list[Reading], Field(min_length=1, max_length=MAX_READINGS)]


class ReadingsReceipt(Answer):
    """`replaced` counts the stored readings whose figures have changed."""

    readings: int
    replaced: int
    customers: int = Field(description="How many the readings are of")
    feeders: list[str] = Field(description="Those of the customers")
    start: datetime
    end: datetime
    warnings: list[Notice]


class StoredReading(Answer):
    """`reported_by` is the sender's role."""

    customer: str
    start: datetime
    end: datetime
    site_kw: float
    site_kvar: float | None
    voltage_v: float | None
    controlled_kw: float | None = Field(
        description="The consumption on a controlled-load channel, which `site_kw` includes"
    )
    estimated: bool = Field(
        description="Its file flagged it so, and it is neither judged nor learnt from"
    )
    reported_by: Role
    received_at: datetime


class Upload(Answer):
    """Readings that are read and stored as a job."""

    id: str = Field(description="For `GET /uploads/{id}`")
    feeder: str | None = Field(description="Null if it is for any feeders")
    status: Literal["queued", "running", "succeeded", "failed"] = Field(
        description="The last two are final"
    )
    progress: float = Field(description="From 0 to 1. Readings are stored in the second half")
    readings: int | None = Field(description="How many it has, once it has been read")
    received_at: datetime = Field(description="When it was sent")
    receipt: ReadingsReceipt | None = Field(description="Once it has succeeded")
    errors: list[InputProblem] = Field(description="Why it has failed, up to a hundred things")
