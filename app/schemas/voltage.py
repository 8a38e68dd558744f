"""Voltage readings at the transformer, and what all voltage readings show."""

from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from app.intervals import LONGEST_INTERVAL
from app.schemas.common import Answer, Body, Text, Time

MAX_TRANSFORMER_READINGS = 50_000
MAX_VOLTAGE_V = 1e6

Cause = Literal[
    "wrong_phase", "reversed_power", "impedance", "offset", "other_source", "wrong_unit", "unknown"
]


class TransformerVoltage(Body):
    """The mean voltage over `[start, end)`."""

    start: Time
    """When the reading began."""
    end: Time
    """When it ended, an hour later at most."""
    voltage_v: float = Field(ge=0, le=MAX_VOLTAGE_V)
    """Phase to neutral. With no `phase`, it may be between phases too."""
    phase: Annotated[int, Field(ge=1, le=3)] | None = None
    """The node's number in the model. Null is the mean of the phases."""
    bus: Annotated[Text, AfterValidator(str.lower)] | None = None
    """By default the secondary of the model's one transformer, or else its source."""

    @field_validator("end")
    @classmethod
    def _soon_after_start(cls, end: datetime, info: ValidationInfo) -> datetime:
        start = info.data.get("start")
        if start and not timedelta() < end - start <= LONGEST_INTERVAL:
            raise ValueError("must be after start, by an hour at most")
        return end


class NewTransformerReadings(Body):
    readings: list[TransformerVoltage] = Field(min_length=1, max_length=MAX_TRANSFORMER_READINGS)
    """Each replaces one of the same start, bus and phase."""


class TransformerReceipt(Answer):
    readings: int
    """How many were stored."""
    buses: list[str]
    """The buses that they were taken to be at."""


class SourceEstimate(Answer):
    """The source's mean voltage over `[start, end)`, as the readings and the model give it."""

    start: datetime
    """When the period began."""
    end: datetime
    """When it ended."""
    source_pu: float
    """As the network's setting of that name would give it."""
    source_error_pu: float
    """The band either way that holds it in all but `forecasting.risk` of the periods."""


class VoltageMismatch(Answer):
    """A voltmeter that persistently disagrees with the model."""

    customer: str | None
    """Whose meter it is. Null for a transformer's."""
    bus: str | None
    """Where a transformer's is. Null for a customer's."""
    cause: Cause
    """The likely cause."""
    phase: str | None
    """For `wrong_phase`, the phase that its voltage follows."""
    residual_v: float
    """The root mean square of measured less modelled."""
    message: str
    """The same in words."""
