"""Reading runs back, with the inputs and results that they keep."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import rfc3339
from app.operations.paging import BY_NUMBER, PageRequest
from app.schemas.common import Page
from app.schemas.runs import (
    Progress,
    PublicationState,
    RunDetail,
    RunInterval,
    RunStatus,
    RunSummary,
)
from app.store.tables import Design, Feeder, NetworkUpload, Run
from solver_core.errors import InputProblem


def case_file(session: Session, run: Run, at: datetime | None) -> str:
    design = _find_design(session, run, at)
    if design.case is None:
        raise _lacking(design, "case")
    return design.case


def result_file(session: Session, run: Run, at: datetime | None, *, plain: bool) -> str:
    design = _find_design(session, run, at)
    if design.result is None:
        raise _lacking(design, "result")
    return (plain and design.plain_result) or design.result


def network_used(session: Session, run: Run, at: datetime | None) -> NetworkUpload:
    design = _find_design(session, run, at)
    if design.network_id is None:
        raise _lacking(design, "case")
    return session.get_one(NetworkUpload, design.network_id)


def describe_run(session: Session, run: Run) -> RunDetail:
    designs = session.scalars(
        select(Design).where(Design.run_id == run.id).order_by(Design.start)
    ).all()
    summary = _summarise(run, Counter(design.status for design in designs))
    return RunDetail(**dict(summary), intervals=[RunInterval.model_validate(d) for d in designs])


def list_runs(session: Session, feeder: Feeder, page: PageRequest) -> Page[RunSummary]:
    """Newest first."""
    query = select(Run).where(Run.feeder_id == feeder.id).order_by(Run.number.desc())
    if (before := page.after(BY_NUMBER)) is not None:
        query = query.where(Run.number < before)
    found = session.scalars(query.limit(page.rows_to_fetch)).all()
    runs, cursor = page.cut(found, lambda run: run.number)
    counts: dict[str, dict[str, int]] = defaultdict(dict)
    for run_id, status, count in session.execute(
        select(Design.run_id, Design.status, func.count())
        .where(Design.run_id.in_([run.id for run in runs]))
        .group_by(Design.run_id, Design.status)
    ):
        counts[run_id][status] = count
    return Page(items=[_summarise(run, counts[run.id]) for run in runs], next=cursor)


def _find_design(session: Session, run: Run, at: datetime | None) -> Design:
    """The run's interval that holds `at`, or its first."""
    at = at or run.start
    design = session.scalar(
        select(Design).where(Design.run_id == run.id, Design.start <= at, Design.end > at)
    )
    if design is None:
        raise NotFoundError(InputProblem("at", f"the run has no interval that holds {rfc3339(at)}"))
    return design


def _lacking(design: Design, document: str) -> NotFoundError:
    reason = f": {design.error['message']}" if design.error else ""
    if design.publication == PublicationState.UNCHANGED:
        reason = ": its inputs were those of an earlier run's design, which stayed"
    message = f"the interval has no {document}, and its status is {design.status}{reason}"
    return NotFoundError(InputProblem("at", message))


def _summarise(run: Run, counts: Mapping[str, int]) -> RunSummary:
    progress = Progress(total=sum(counts.values()), **counts)
    return RunSummary(
        id=run.id,
        feeder=run.feeder_id,
        status=_status(progress),
        start=run.start,
        end=run.end,
        publish=run.publish,
        automatic=run.automatic,
        policy=run.policy_changes,
        created_at=run.created_at,
        progress=progress,
    )


def _status(progress: Progress) -> RunStatus:
    if progress.running or (progress.queued and progress.succeeded):
        return RunStatus.RUNNING
    if progress.queued:
        return RunStatus.QUEUED
    if progress.cancelled:
        return RunStatus.CANCELLED
    return RunStatus.FAILED if progress.failed else RunStatus.SUCCEEDED
