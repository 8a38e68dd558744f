"""Trying again what failed for a reason that may pass."""

from datetime import datetime, timedelta

from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.designing.runs import add_run
from app.schemas.runs import UNFINISHED, RunStatus
from app.store.queue import add_job
from app.store.tables import Design, Feeder, Job, Run
from solver_core.formats.result import Notice

# The other failures follow from the inputs, and would only happen again.
_PASSING = ("timed_out", "out_of_memory", "attempts_used_up", "internal_error")
_WAITS = (timedelta(seconds=10), timedelta(minutes=1), timedelta(minutes=10), timedelta(hours=1))


def next_try(design: Design, error: Notice, now: datetime) -> datetime | None:
    if error.code not in _PASSING or design.retries >= len(_WAITS):
        return None
    retry_at = now + _WAITS[design.retries]
    return retry_at if retry_at < design.end else None


def queue_retry(
    session: Session, feeder: Feeder, run: Run, failed: Design, now: datetime, retry_at: datetime
) -> None:
    """The same case in a run of its own, so that a run that has ended stays as it ended."""
    interval = Span(failed.start, failed.end)
    again = add_run(
        session, feeder, [interval], now, publish=True, policy_changes=run.policy_changes
    )
    again.automatic = True
    design = Design(
        run_id=again.id,
        feeder_id=feeder.id,
        **interval._asdict(),
        status=RunStatus.QUEUED,
        revision=failed.revision,
        inputs_changed_at=failed.inputs_changed_at,
        network_id=failed.network_id,
        holds_for=failed.holds_for,
        case=failed.case,
        switching_cases=failed.switching_cases,
        sky=failed.sky,
        allowance=failed.allowance,
        warnings=failed.warnings,
        retries=failed.retries + 1,
    )
    session.add(design)
    session.flush()
    job = Job(feeder_id=feeder.id, design_id=design.id, run_id=again.id)
    add_job(session, job, now, deadline=feeder.gate_of(design.start), not_before=retry_at)


def is_overtaken(session: Session, retry: Design) -> bool:
    """Another design of its interval has newer inputs, or the same, and has not failed."""
    if retry.revision is None:
        return False
    other = exists().where(
        Design.feeder_id == retry.feeder_id,
        Design.start == retry.start,
        Design.id != retry.id,
        Design.revision >= retry.revision,
        Design.status.in_([*UNFINISHED, RunStatus.SUCCEEDED]),
        Run.id == Design.run_id,
        Run.publish,
    )
    return bool(session.scalar(select(other)))
