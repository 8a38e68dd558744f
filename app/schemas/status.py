"""The state of the whole service."""

from datetime import datetime
from typing import Literal

from app.schemas.common import Answer
from app.schemas.feeders import NetworkStatus
from solver_core.formats.result import Notice

ProcessKind = Literal["worker", "scheduler"]


class QueueState(Answer):
    queued: int
    running: int
    oldest_queued_s: float | None


class Process(Answer):
    id: str
    concurrency: int
    seen_at: datetime


class FeederHealth(Answer):
    """`covered_until` ends the unbroken run of designs from now. It is null in fallback."""

    id: str
    name: str
    network_status: NetworkStatus
    covered_until: datetime | None
    coverage_s: float
    alerts: list[Notice]


class ServiceStatus(Answer):
    """`feeders` is paged: pass `next` as `cursor` for the rest."""

    time: datetime
    queue: QueueState
    workers: list[Process]
    schedulers: list[Process]
    alerts: list[Notice]
    feeders: list[FeederHealth]
    next: str | None


class Health(Answer):
    status: Literal["ok"] = "ok"
