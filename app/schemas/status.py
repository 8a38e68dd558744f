"""The state of the whole service."""

from datetime import datetime
from typing import Literal

from app.schemas.common import Answer, NextCursor
from app.schemas.envelopes import OneSky
from app.schemas.feeders import NetworkStatus

ProcessKind = Literal["api", "worker", "scheduler"]
Severity = Literal["critical", "warning", "ok"]


class QueueState(Answer):
    queued: int
    """How many jobs, such as imports and designs, no worker has taken yet."""
    running: int
    """How many jobs workers hold now."""
    oldest_queued_s: float | None
    """The longest wait so far among the jobs that may be taken now. Null if there is none."""


class Process(Answer):
    id: str
    """Tells processes apart, and begins with the name of its host."""
    concurrency: int
    """How many jobs it can run at once."""
    seen_at: datetime
    """When it last reported, which it does every 5 s."""


class Alert(Answer):
    """Something that needs attention."""

    code: str
    """The kind of alert, for programs, such as `in_fallback`. Later versions may add kinds."""
    severity: Severity
    """`critical` needs attention now, and `warning` can wait."""
    message: str
    """What is wrong, for people."""
    start: datetime | None = None
    """The start of the first interval concerned. Null if it is not about intervals."""
    intervals: int | None = None
    """How many intervals are concerned. Null if it is not about intervals."""
    can_be_accepted: bool = False
    """Whether posting its `code` to the feeder's `accepted-warnings` ends it."""


class FeederHealth(Answer):
    """One feeder's coverage, offer and alerts."""

    id: str
    """Names the feeder in URLs."""
    name: str
    """Its label for people."""
    timezone: str
    """Its customers' IANA time zone."""
    tags: list[str]
    """Its labels, by which `tag` finds it."""
    network_status: NetworkStatus
    """How the latest upload of its model stands."""
    severity: Severity
    """That of its worst alert, or `ok` with none."""
    covered_until: datetime | None
    """The end of the unbroken run of designs from now. Null if the present interval has none."""
    coverage_s: float
    """The time from now until `covered_until`, or 0."""
    horizon_s: float
    """How far ahead its schedule asks for designs."""
    export_kw: float
    """The sum of the customers' limits on flexible export now, after overrides."""
    import_kw: float
    """The same for import."""
    one_sky: OneSky
    alerts: list[Alert]
    """The critical ones come first."""


class FleetTotals(Answer):
    """Figures for all feeders, whatever `search` and `severity` ask for. With `feeder` or `tag`,
    they are for those feeders."""

    feeders: int
    """How many there are."""
    critical: int = 0
    """How many have a critical alert."""
    warning: int = 0
    """How many have alerts, but no critical one."""
    ok: int = 0
    """How many have no alert."""
    export_kw: float
    """The sum of their customers' limits on flexible export now, after overrides."""
    import_kw: float
    """The same for import."""


class ServiceStatus(Answer):
    time: datetime
    """The present time by the service's clock."""
    queue: QueueState
    """The work that workers have yet to finish."""
    workers: list[Process]
    """Those heard from in the last 20 s."""
    schedulers: list[Process]
    """Those heard from in the last 20 s."""
    alerts: list[Alert]
    """Those about the service itself, such as `no_worker`. Each feeder has its own."""
    fleet: FleetTotals
    """The feeders counted by severity, and their summed offer."""
    matching: int
    """How many feeders the query matches, on all pages."""
    feeders: list[FeederHealth]
    """A page of those: the worst first, and then those whose designs run out soonest."""
    next: NextCursor


class Health(Answer):
    status: Literal["ok"] = "ok"
    """Always `ok`. A service that is not ready answers 503 instead."""
