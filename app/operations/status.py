"""The queue, the processes, and each feeder's coverage and alerts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.intervals import LATEST, LONGEST_INTERVAL, Span, intervals_over, rfc3339
from app.operations.feeders import page_of_feeders
from app.operations.networks import network_states
from app.operations.paging import PageRequest
from app.operations.processes import live_processes
from app.schemas.feeders import NetworkState
from app.schemas.runs import RunStatus
from app.schemas.status import FeederHealth, QueueState, ServiceStatus
from app.store.queue import is_waiting
from app.store.tables import Design, Feeder, Forecast, Job, Json, Publication, Run
from solver_core.formats.result import Notice

# A design's warnings that put something outside the promise.
_ALERTING_WARNINGS = ("firm_not_met", "fallback_over_limit")


@dataclass
class _Outlook:
    """One feeder's intervals that have yet to end, each by its start."""

    forecast: set[datetime] = field(default_factory=set)
    published: dict[datetime, tuple[str, list[Json]]] = field(default_factory=dict)
    failed: dict[datetime, Json] = field(default_factory=dict)


def service_status(session: Session, page: PageRequest, now: datetime) -> ServiceStatus:
    feeders, cursor = page_of_feeders(session, page)
    networks, outlooks = network_states(session, feeders), _outlooks(session, feeders, now)
    workers = live_processes(session, "worker", now)
    schedulers = live_processes(session, "scheduler", now)
    return ServiceStatus(
        time=now,
        queue=_queue_state(session, now),
        workers=workers,
        schedulers=schedulers,
        alerts=[
            Notice(code=f"no_{kind}", message=f"no {kind} is running: start `leeway {kind}`")
            for kind, alive in (("worker", workers), ("scheduler", schedulers))
            if not alive
        ],
        feeders=[_health(each, networks[each.id], outlooks[each.id], now) for each in feeders],
        next=cursor,
    )


def _queue_state(session: Session, now: datetime) -> QueueState:
    waiting = is_waiting(now)
    total, queued, oldest = session.execute(
        select(func.count(), func.count().filter(waiting), func.min(Job.queued_at).filter(waiting))
    ).one()
    return QueueState(
        queued=queued,
        running=total - queued,
        oldest_queued_s=max(0.0, (now - oldest).total_seconds()) if oldest else None,
    )


def _outlooks(session: Session, feeders: Sequence[Feeder], now: datetime) -> dict[str, _Outlook]:
    ids, recent = [feeder.id for feeder in feeders], now - LONGEST_INTERVAL
    outlooks: dict[str, _Outlook] = defaultdict(_Outlook)
    for feeder_id, start in session.execute(
        select(Forecast.feeder_id, Forecast.start).where(
            Forecast.feeder_id.in_(ids), Forecast.start > recent, Forecast.end > now
        )
    ):
        outlooks[feeder_id].forecast.add(start)
    designs_ahead = (Design.feeder_id.in_(ids), Design.start > recent, Design.end > now)
    for feeder_id, start, status, warnings in session.execute(
        select(Design.feeder_id, Design.start, Publication.status, Design.warnings)
        .join(Publication)
        .where(*designs_ahead)
    ):
        outlooks[feeder_id].published[start] = (status, warnings)
    latest_attempts = (
        select(func.max(Design.id))
        .join(Run)
        .where(*designs_ahead, Run.publish)
        .where(Design.status.in_((RunStatus.SUCCEEDED, RunStatus.FAILED)))
        .group_by(Design.feeder_id, Design.start)
    )
    for feeder_id, start, error in session.execute(
        select(Design.feeder_id, Design.start, Design.error).where(Design.id.in_(latest_attempts))
    ):
        if error:
            outlooks[feeder_id].failed[start] = error
    return outlooks


def _health(
    feeder: Feeder, network: NetworkState, outlook: _Outlook, now: datetime
) -> FeederHealth:
    covered_until = None
    for interval in intervals_over(Span(now, LATEST), feeder.interval):
        if interval.start not in outlook.published:
            break
        covered_until = interval.end
    alerts = list(_network_alerts(feeder, network))
    if feeder.network_id is not None:
        if covered_until is None:
            message = "the present interval has no design, so customers are on their fallbacks"
            alerts.append(Notice(code="in_fallback", message=message))
        alerts += _interval_alerts(feeder, outlook, now)
    return FeederHealth(
        id=feeder.id,
        name=feeder.name,
        network_status=network.status,
        covered_until=covered_until,
        coverage_s=((covered_until or now) - now).total_seconds(),
        alerts=alerts,
    )


def _network_alerts(feeder: Feeder, network: NetworkState) -> Iterator[Notice]:
    if network.report and network.report.errors:
        message = f"the latest upload can't be used: {network.report.errors[0].message}"
        yield Notice(code="import_failed", message=message)
    if feeder.network_id is None:
        yield Notice(code="no_network", message="the feeder has no network to design with")


def _interval_alerts(feeder: Feeder, outlook: _Outlook, now: datetime) -> Iterator[Notice]:
    """One alert for each kind of trouble, with its first interval and how many have it."""
    troubles: dict[str, dict[datetime, str]] = defaultdict(dict)
    for start, _ in intervals_over(Span(now, now + feeder.horizon), feeder.interval):
        # The horizon's last interval is still coming into view, so its forecast isn't late yet.
        if start not in outlook.forecast and start + feeder.interval <= now + feeder.horizon:
            troubles["missing_forecast"][start] = "there is no forecast"
    for start, error in outlook.failed.items():
        code = "missing_forecast" if error["code"] == "missing_forecast" else "design_failed"
        troubles[code][start] = error["message"]
    for start, (status, warnings) in outlook.published.items():
        if status == "stressed":
            troubles["stressed"][start] = "the fixed load alone breaks a limit"
        for warning in warnings:
            if warning["code"] in _ALERTING_WARNINGS:
                troubles[warning["code"]][start] = warning["message"]
    for code, messages in troubles.items():
        first, others = min(messages), len(messages) - 1
        when = rfc3339(first) + (f" and {others} more" if others else "")
        yield Notice(code=code, message=f"{when}: {messages[first]}")
