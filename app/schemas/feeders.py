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
    """How long each envelope lasts. Intervals are aligned to the UTC hour. It can change only while
    there is no forecast for an interval that has yet to end."""
    horizon_hours: Annotated[int, Field(ge=1, le=168)] = 24
    """How far ahead the scheduler designs, and schedules are listed by default."""
    gate_closure_minutes: Annotated[int, Field(ge=0, le=10_080)] = 5
    """How long before its start an interval becomes final. Its design is not replaced after
    that."""
    automatic: bool = True
    """Whether the scheduler keeps the horizon designed. If not, only posted runs design."""


class Forecasting(Body):
    automatic: bool = False
    """Forecast the fixed loads and the source's voltage from the feeder's readings, wherever none
    is posted."""
    risk: float = Field(default=0.01, ge=MIN_RISK, le=MAX_RISK)
    """The share of intervals in which the forecasts' error may break a limit."""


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
    """A label for people. A new feeder's is its id by default."""
    timezone: Timezone | None = None
    """The customers' IANA time zone, such as `Australia/Adelaide`, in which tables' times without
    an offset are read and daily patterns are learnt. A new feeder's is UTC by default."""
    policy: PolicyChanges | None = None
    """The limits to keep, and how to share the room. Tighter limits withdraw the published designs
    until they are checked or replaced."""
    schedule: Schedule | None = None
    """How long intervals are, how far ahead they are designed, and when they become final."""
    forecasting: Forecasting | None = None
    """Whether the service forecasts from the feeder's readings, and at what risk."""
    tags: Tags | None = None
    """Labels by which one override can cover many feeders. The list is replaced whole. They are
    matched without regard to case."""


class NewFeeder(FeederChanges):
    id: PathName
    """Names the feeder in URLs, and can't be changed. It must be unique, and hold no slash."""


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
    """The ids that the previous network didn't have."""
    customers_removed: list[str] = Field(default_factory=list)
    """The ids that only the previous network had."""


class NetworkState(Answer):
    """The latest upload. Until that is ready, designs go on with the one before, if any."""

    status: NetworkStatus = "none"
    """`none` before any upload, then `importing`, and then `ready`, or `failed` with the reasons in
    `report.errors`."""
    in_use: bool = False
    """Whether designs use this upload."""
    filename: str | None = None
    """The name that the model's file was uploaded under. Null before any upload."""
    settings: NetworkSettings | None = None
    """How the model is read, and what is used in place of its own figures."""
    uploaded_at: datetime | None = None
    """When the service received the file."""
    report: UploadReport | None = None
    """What reading the model found. Null until the import has ended."""


class WarningToAccept(Body):
    """A warning that an alert with `can_be_accepted` is about."""

    code: Text
    """The alert's `code`, such as `unrated_lines`."""
    message: Annotated[str, Field(max_length=20_000)] | None = None
    """The alert's `message` as you read it. If it reads differently now, the answer is 409. Left
    out, the warning is accepted as it now stands."""


class AcceptedWarning(Answer):
    """It raises no alert for as long as it reads the same."""

    code: str
    """The kind of warning, such as `unrated_lines`."""
    message: str
    """How it read when it was accepted."""
    accepted_at: datetime
    """When its alert was ended."""
    accepted_by: str
    """The id of the key that accepted it."""


class FeederOutline(Answer):
    """A feeder as an aggregator sees it, with nothing of its network or its limits."""

    id: str
    """Names the feeder in URLs."""
    name: str
    """A label for people."""
    timezone: str
    """The customers' IANA time zone. The API's own times are in UTC all the same."""
    schedule: Schedule
    """How long intervals are, how far ahead they are designed, and when they become final."""


class FeederEditions(Answer):
    """Each is only for comparing with the one that was read before."""

    feeder: str
    """The feeder's id."""
    edition: str
    """It differs whenever an envelope, a cohort's set or an allocation may have changed, in any
    interval that has yet to end."""
    final_edition: str
    """The same for the final intervals alone, on which a dispatch depends. It also differs when an
    interval begins or a gate closes."""


class FeederState(Answer):
    id: str
    """Names the feeder in URLs."""
    name: str
    """A label for people."""
    timezone: str
    """The customers' IANA time zone. The API's own times are in UTC all the same."""
    policy: Policy
    """The limits that designs keep, and how they share the room."""
    schedule: Schedule
    """How long intervals are, how far ahead they are designed, and when they become final."""
    forecasting: Forecasting
    """Whether the service forecasts from the feeder's readings, and at what risk."""
    tags: list[str]
    """Labels by which one override can cover many feeders."""
    network: NetworkState
    """The latest upload of its model, and what importing that found."""
    accepted_warnings: list[AcceptedWarning]
    """The warnings that bear on safety, and whose alerts an operator has ended."""
    created_at: datetime
    """When the feeder was added to the service."""
