"""Runs: requests to design a span of intervals."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from app.schemas.common import Answer, Body, IntervalEnd, IntervalStart, Time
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
    """Any time inside the first interval to design."""
    end: Time
    """The end of the period, which is not part of it."""
    publish: bool = True
    """Whether the designs are to be served. If not, the run is a what-if, and may have any
    policy."""
    policy: PolicyChanges | None = None
    """Changes to the feeder's policy, for this run alone."""


class Progress(Answer):
    """How many of a run's intervals are in each state."""

    total: int
    """All of them."""
    queued: int = 0
    """Those that wait for a worker."""
    running: int = 0
    """Those that a worker is designing."""
    succeeded: int = 0
    """Those that ended well, whether or not their design is served."""
    failed: int = 0
    """Those that ended with an `error`."""
    cancelled: int = 0
    """Those that were stopped before they ended."""


class RunInterval(Answer):
    """One interval of a run."""

    start: IntervalStart
    end: IntervalEnd
    status: RunStatus
    """How far its design has got. `succeeded`, `failed` and `cancelled` are final."""
    error: Notice | None
    """Why it failed. Otherwise null."""
    result_status: Status | None
    """The result's own `status`. Null without a result."""
    publication: PublicationState | None
    """Whether its design was put into service, or why not. Null unless it has succeeded."""
    withdrawn_because: str | None
    """Why a design that was published is not served now. Null if it has not been withdrawn."""
    summary: Summary | None
    """The result's figures for the whole feeder. Null without a result."""
    warnings: list[Notice]
    """Those of the result."""
    finished_at: datetime | None
    """When it ended. Null until then."""


class RunSummary(Answer):
    """A request to design a span of intervals."""

    id: str
    """Names it in `GET /runs/{id}`, and in its envelopes' `run_id`."""
    feeder: str
    """The id of the feeder that it designs."""
    status: RunStatus
    """Once all its intervals have ended, it is `cancelled` if any was, or else `failed` if any did.
    The others are published all the same."""
    start: datetime
    """The start of its first interval."""
    end: datetime
    """The end of its last."""
    publish: bool
    """Whether its designs are to be served. If not, it is a what-if."""
    automatic: bool
    """Whether the service started it by itself."""
    policy: dict[str, Any]
    """The fields of the policy that it changed for itself."""
    created_at: datetime
    """When it was started."""
    progress: Progress
    """Its intervals, counted by their state."""


class RunDetail(RunSummary):
    intervals: list[RunInterval]
    """What came of each, in the order of time."""
