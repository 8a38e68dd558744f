"""The state of the whole service."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from app.schemas.common import Answer
from app.schemas.envelopes import ONE_SKY
from app.schemas.feeders import NetworkStatus

ProcessKind = Literal["api", "worker", "scheduler"]
Severity = Literal["critical", "warning", "ok"]


class QueueState(Answer):
    queued: int
    running: int
    oldest_queued_s: float | None


class Process(Answer):
    id: str
    concurrency: int
    seen_at: datetime


class Alert(Answer):
    """One that is about intervals gives the first of them, and how many there are."""

    code: str
    severity: Severity
    message: str
    start: datetime | None = None
    intervals: int | None = None
    can_be_accepted: bool = False


class FeederHealth(Answer):
    """`covered_until` ends the unbroken run of designs from now. It is null in fallback.

    `export_kw` and `import_kw` are the sums of the customers' flexible limits now, after overrides.
    """

    id: str
    name: str
    timezone: str
    network_status: NetworkStatus
    severity: Severity
    covered_until: datetime | None
    coverage_s: float
    horizon_s: float
    export_kw: float
    import_kw: float
    one_sky: bool = Field(description=ONE_SKY)
    alerts: list[Alert]


class FleetTotals(Answer):
    """How many feeders there are of each severity, and their offer, whatever is searched for."""

    feeders: int
    critical: int = 0
    warning: int = 0
    ok: int = 0
    export_kw: float
    import_kw: float


class ServiceStatus(Answer):
    """`feeders` is a page of the `matching` ones: pass `next` as `cursor` for the rest."""

    time: datetime
    queue: QueueState
    workers: list[Process]
    schedulers: list[Process]
    alerts: list[Alert]
    fleet: FleetTotals
    matching: int
    feeders: list[FeederHealth]
    next: str | None


class Health(Answer):
    status: Literal["ok"] = "ok"
