"""The state of the whole service, with its feeders searched, ranked and paged."""

from collections import Counter
from datetime import datetime
from typing import get_args

from pydantic import TypeAdapter
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST
from app.operations.health.fleet import fleet_health
from app.operations.health.processes import clock_alerts, live_processes
from app.operations.paging import PageRequest
from app.schemas.common import Text, Time
from app.schemas.status import Alert, FeederHealth, FleetTotals, QueueState, ServiceStatus, Severity
from app.store.queue import is_running, is_waiting
from app.store.tables import Job

_SEVERITIES = get_args(Severity)
_Rank = tuple[int, datetime, str]
_BY_RANK = TypeAdapter[_Rank](tuple[int, Time, Text])


def service_status(
    session: Session,
    page: PageRequest,
    now: datetime,
    *,
    search: str | None = None,
    feeder_id: str | None = None,
    severity: Severity | None = None,
) -> ServiceStatus:
    fleet = fleet_health(session, now, feeder_id)
    words = (search or "").casefold().split()
    matching = [
        each
        for each in sorted(fleet, key=_rank)
        if severity in (None, each.severity)
        and all(word in f"{each.id} {each.name}".casefold() for word in words)
    ]
    after = page.after(_BY_RANK)
    feeders, cursor = page.cut([f for f in matching if not after or _rank(f) > after], _rank)
    workers = live_processes(session, "worker", now)
    schedulers = live_processes(session, "scheduler", now)
    return ServiceStatus(
        time=now,
        queue=queue_state(session, now),
        workers=workers,
        schedulers=schedulers,
        alerts=[
            Alert(
                code=f"no_{kind}",
                severity="critical",
                message=f"no {kind} is running: start `leeway {kind}`",
            )
            for kind, alive in (("worker", workers), ("scheduler", schedulers))
            if not alive
        ]
        + clock_alerts(session, now),
        fleet=FleetTotals(
            feeders=len(fleet),
            export_kw=round(sum(each.export_kw for each in fleet), 3),
            import_kw=round(sum(each.import_kw for each in fleet), 3),
            **Counter[str](each.severity for each in fleet),
        ),
        matching=len(matching),
        feeders=feeders,
        next=cursor,
    )


def queue_state(session: Session, now: datetime) -> QueueState:
    """A job that may not be taken yet counts as queued, but its wait has not begun."""
    waiting_since = func.min(func.coalesce(Job.not_before, Job.queued_at)).filter(is_waiting(now))
    total, running, oldest = session.execute(
        select(
            func.coalesce(func.sum(1 + Job.followers), 0),
            func.count().filter(is_running(now)),
            waiting_since,
        )
    ).one()
    return QueueState(
        queued=total - running,
        running=running,
        oldest_queued_s=max(0.0, (now - oldest).total_seconds()) if oldest else None,
    )


def _rank(feeder: FeederHealth) -> _Rank:
    """The worst first, and among equals the one whose designs run out soonest."""
    return _SEVERITIES.index(feeder.severity), feeder.covered_until or EARLIEST, feeder.id
