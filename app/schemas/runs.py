"""Runs: requests to design a span of intervals."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from app.schemas.common import Answer, Body, Time
from app.schemas.feeders import PolicyChanges
from solver_core.formats.result import Notice, Status, Summary


class RunStatus(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


UNFINISHED = (RunStatus.QUEUED, RunStatus.RUNNING)


class PublicationState(StrEnum):
    """Whether a finished design is served. `superseded`: one with newer inputs is. `too_late`:
    the interval was already final. `unchanged`: the one served has the same inputs, so nothing
    was designed."""

    PUBLISHED = "published"
    SUPERSEDED = "superseded"
    TOO_LATE = "too_late"
    UNCHANGED = "unchanged"
    WHAT_IF = "what_if"


class NewRun(Body):
    """Designs every interval that overlaps `[start, end)`, from the inputs as they are now."""

    start: Time
    end: Time
    publish: bool = True
    policy: PolicyChanges | None = None


class Progress(Answer):
    """Counts of intervals."""

    total: int
    queued: int = 0
    running: int = 0
    succeeded: int = 0
    failed: int = 0
    cancelled: int = 0


class RunInterval(Answer):
    """With `withdrawn_because`, a design that was published is not served."""

    start: datetime
    end: datetime
    status: RunStatus
    error: Notice | None
    result_status: Status | None
    publication: PublicationState | None
    withdrawn_because: str | None
    summary: Summary | None
    warnings: list[Notice]
    finished_at: datetime | None


class RunSummary(Answer):
    """A run has `failed` if any interval did. Its other intervals are published all the same."""

    id: str
    feeder: str
    status: RunStatus
    start: datetime
    end: datetime
    publish: bool
    automatic: bool
    policy: dict[str, Any]
    created_at: datetime
    progress: Progress


class RunDetail(RunSummary):
    intervals: list[RunInterval]
