"""The alert about recent breaches. Workers keep its findings: see `health.watches`."""

from datetime import datetime, timedelta
from operator import itemgetter

from sqlalchemy import ColumnElement, exists, func, select
from sqlalchemy.orm import Session

from app.intervals import EARLIEST, INSTANT, LATEST, Span, interval_at, rfc3339
from app.operations.inputs.customers import load_customers
from app.schemas.compliance import DEFAULT_TOLERANCE_KW
from app.schemas.status import Alert
from app.store.health import Look
from app.store.readings import ReadingBlock
from app.store.tables import Feeder, Json
from solver_core.notices import some_of

RECENT = timedelta(hours=2)


def has_recent_readings(now: datetime) -> ColumnElement[bool]:
    """A filter on `Feeder`."""
    recent = ReadingBlock.reaches(Span(now - RECENT, LATEST))
    return exists().where(ReadingBlock.feeder_id == Feeder.id, recent)


def look_for_breaches(
    session: Session, feeder: Feeder, since: datetime, findings: list[Json], now: datetime
) -> Look:
    """Judge again from the interval that holds `since`, with every member of each cohort.

    There is a finding for each customer or cohort and each interval with a breach.
    """
    # Loaded only here, to keep the optimisers out of the API's start-up.
    from app.operations.compliance.judging import Judgement

    def judged(start: datetime) -> Judgement:
        return Judgement(session, feeder, Span(start, now), DEFAULT_TOLERANCE_KW, EARLIEST)

    # Asked first, as a reading that comes later has its own entry in the log of changes.
    ahead = select(func.min(ReadingBlock.start)).where(
        ReadingBlock.feeder_id == feeder.id, ReadingBlock.reaches(Span(now, LATEST))
    )
    unfinished_from = session.scalar(ahead)
    oldest = now - RECENT
    start = max(interval_at(min(since, now - INSTANT), feeder.interval).start, oldest)
    judgement = judged(start)
    if start > oldest and judgement.whole.start < start:  # a reading ties it to earlier intervals
        start, judgement = oldest, judged(oldest)
    kept = [
        each
        for each in findings
        if start > oldest and _time(each, "interval") < start and _time(each, "end") > oldest
    ]
    # Cohorts are named first, and then customers in the network's order.
    named = [(-1, f"the cohort of {name}", each) for name, each in judgement.cohorts.items()]
    if any(each.breaches for each in judgement.customers.values()):
        present = enumerate(load_customers(session, feeder))
        named += [(place, name, judgement.customers[name]) for place, name in present]
    found = [
        {"place": place, "name": name, "interval": rfc3339(interval), "end": rfc3339(breach.end)}
        for place, name, each in named
        for interval, breach in each.breaches.items()
    ]
    in_order = sorted([*kept, *found], key=itemgetter("place", "name", "interval"))
    if unfinished_from is None:
        return Look(in_order)
    # What is in force for the rest of such a reading may still change.
    return Look(in_order, due_at=max(unfinished_from, now), unjudged_from=now)


def breach_alert(findings: list[Json], now: datetime) -> tuple[Alert, datetime] | None:
    recent = [each for each in findings if _time(each, "end") > now - RECENT]
    if not recent:
        return None
    starts = {_time(each, "interval") for each in recent}
    culprits = some_of(each["name"] for each in recent)
    alert = Alert(
        code="breaches",
        severity="warning",
        message=f"readings of the last 2 hours are outside the limits of {culprits}",
        start=min(starts),
        intervals=len(starts),
    )
    return alert, min(_time(each, "end") for each in recent) + RECENT


def _time(finding: Json, name: str) -> datetime:
    return datetime.fromisoformat(finding[name])
