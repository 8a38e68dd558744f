"""Feeders, their schedules and their networks."""

from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, Field, model_validator

from app.schemas.common import Answer, Body, PathName, Text
from solver_core.formats.case import MAX_RISK, NetworkSettings, Policy
from solver_core.formats.report import ImportReport

NetworkStatus = Literal["none", "importing", "ready", "failed"]

MIN_RISK = 1e-4  # ten weeks of readings say nothing of anything rarer

_timezones = cache(available_timezones)


def known_timezone(name: str) -> str:
    if name not in _timezones():
        raise ValueError("must be an IANA time zone, such as Australia/Adelaide")
    return name


Timezone = Annotated[str, AfterValidator(known_timezone)]
Tag = Annotated[Text, AfterValidator(str.strip), Field(min_length=1)]
Tags = Annotated[list[Tag], Field(max_length=100)]


class Schedule(Body):
    interval_minutes: Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60] = 30
    horizon_hours: Annotated[int, Field(ge=1, le=168)] = 24
    gate_closure_minutes: Annotated[int, Field(ge=0, le=10_080)] = 5
    automatic: bool = True


class Forecasting(Body):
    automatic: bool = Field(
        default=False,
        description="Forecast the fixed loads and the source's voltage from the feeder's readings, "
        "wherever none is posted",
    )
    risk: float = Field(
        default=0.01,
        ge=MIN_RISK,
        le=MAX_RISK,
        description="The share of intervals in which the forecasts' error may break a limit",
    )


class PolicyChanges(Policy, Body):
    """Fields left out keep the feeder's values."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        return self  # they can be compared only once laid over the feeder's


class SettingsChanges(NetworkSettings, Body):
    """Fields left out keep the feeder's values, and null clears one. Each is replaced whole."""


class FeederChanges(Body):
    """What is left out stays as it is, inside `policy`, `schedule` and `forecasting` too."""

    name: Text | None = None
    timezone: Timezone | None = None
    policy: PolicyChanges | None = None
    schedule: Schedule | None = None
    forecasting: Forecasting | None = Field(default=None, description="Automatic forecasts")
    tags: Tags | None = Field(
        default=None,
        description="Labels by which one override can cover many feeders. The list is replaced "
        "whole. They are matched without regard to case",
    )


class NewFeeder(FeederChanges):
    id: PathName


@dataclass(frozen=True)
class ImportedNetwork:
    """What the service keeps of a model that a worker has read."""

    stored_form: bytes
    digest: str  # of what envelopes depend on
    customer_ids: tuple[str, ...]
    report: ImportReport
    geometry_json: str
    terminals: dict[str, tuple[float, float, int]]  # phase volts, their multiple, and ports


class UploadReport(ImportReport):
    """The import report, with the customers that came and went since the previous network."""

    customers_added: list[str] = Field(default_factory=list)
    customers_removed: list[str] = Field(default_factory=list)


class NetworkState(Answer):
    """The latest upload. Until that is ready, designs go on with the one before, if any."""

    status: NetworkStatus = "none"
    in_use: bool = False
    filename: str | None = None
    settings: NetworkSettings | None = None
    uploaded_at: datetime | None = None
    report: UploadReport | None = None


class WarningToAccept(Body):
    """An alert with `can_be_accepted`. Give its `message` to be sure of accepting what you read."""

    code: Text
    message: Annotated[str, Field(max_length=20_000)] | None = None


class AcceptedWarning(Answer):
    """It raises no alert for as long as it reads the same. `accepted_by` is a key's id."""

    code: str
    message: str
    accepted_at: datetime
    accepted_by: str


class FeederState(Answer):
    id: str
    name: str
    timezone: str
    policy: Policy
    schedule: Schedule
    forecasting: Forecasting = Field(description="Automatic forecasts")
    tags: list[str] = Field(description="Labels by which one override can cover many feeders")
    network: NetworkState
    accepted_warnings: list[AcceptedWarning]
    created_at: datetime
