"""The state of the whole service, with its feeders searched, ranked and paged."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from heapq import nsmallest
from typing import Annotated

from pydantic import Field, TypeAdapter
from sqlalchemy import ColumnElement, and_, false, func, select, true
from sqlalchemy.orm import Session

from app.operations.access import Principal
from app.operations.health.keys import key_alerts
from app.operations.health.processes import clock_alerts, live_processes
from app.operations.health.summaries import Fleet, Rank, health_at, packed, rank_of, searched_text
from app.operations.paging import PageRequest
from app.schemas.common import Text, Time
from app.schemas.status import Alert, FeederHealth, FleetTotals, QueueState, ServiceStatus, Severity
from app.store.health import FeederSummary
from app.store.queue import is_running, is_waiting
from app.store.tables import Job

_BY_RANK = TypeAdapter[Rank](tuple[Annotated[int, Field(ge=0, le=255)], Time, Text])


def service_status(
    session: Session,
    principal: Principal,
    fleet: Fleet,
    page: PageRequest,
    now: datetime,
    *,
    search: str | None = None,
    severity: Severity | None = None,
) -> ServiceStatus:
    words = (search or "").casefold().split()
    is_match = and_(
        FeederSummary.severity == severity if severity else true(),
        *(
            false() if "\0" in word else FeederSummary.searched_text.contains(word, autoescape=True)
            for word in words
        ),
    )
    unstored_matches = [
        each
        for each in fleet.unstored
        if severity in (None, each.severity) and all(word in searched_text(each) for word in words)
    ]
    totals, stored_matches = _totals(session, fleet, is_match)
    feeders, cursor = _page(session, fleet.stored & is_match, unstored_matches, page, now)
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
        + clock_alerts(session, now)
        + [*key_alerts(session, principal, now)],
        fleet=totals,
        matching=stored_matches + len(unstored_matches),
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


def _totals(
    session: Session, fleet: Fleet, is_match: ColumnElement[bool]
) -> tuple[FleetTotals, int]:
    """With the number of stored summaries that match."""
    sums = func.sum(FeederSummary.export_kw), func.sum(FeederSummary.import_kw)
    groups = session.execute(
        select(FeederSummary.severity, func.count(), *sums, func.count().filter(is_match))
        .where(fleet.stored)
        .group_by(FeederSummary.severity)
    ).all()
    counts = Counter[str](each.severity for each in fleet.unstored)
    export_kw = sum(each.export_kw for each in fleet.unstored)
    import_kw = sum(each.import_kw for each in fleet.unstored)
    for severity, count, their_export_kw, their_import_kw, _ in groups:
        counts[severity] += count
        export_kw, import_kw = export_kw + their_export_kw, import_kw + their_import_kw
    totals = FleetTotals(
        feeders=counts.total(),
        export_kw=round(export_kw, 3),
        import_kw=round(import_kw, 3),
        **counts,
    )
    return totals, sum(matches for *_, matches in groups)


def _page(
    session: Session,
    stored: ColumnElement[bool],
    unstored: Sequence[FeederHealth],
    page: PageRequest,
    now: datetime,
) -> tuple[list[FeederHealth], str | None]:
    query = select(FeederSummary.health).where(stored).order_by(FeederSummary.rank)
    if after := page.after(_BY_RANK):
        query = query.where(FeederSummary.rank > packed(after))
        unstored = [each for each in unstored if rank_of(each) > after]
    found = [health_at(each, now) for each in session.scalars(query.limit(page.rows_to_fetch))]
    return page.cut(nsmallest(page.rows_to_fetch, [*found, *unstored], key=rank_of), rank_of)
