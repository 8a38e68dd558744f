"""A worker's two steps in checking a finished design against the present network and limits.

`inputs.outdated` has the rule that calls for a check.
"""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Clock
from app.operations.designing.allowances import Allowance
from app.operations.designing.cases import cases_to_check
from app.operations.designing.publishing import publish
from app.operations.designing.retries import next_try
from app.operations.designing.runs import end_design
from app.operations.inputs.changes import mark_stale
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.outdated import (
    present_conditions,
    queue_check,
    serve_as,
    status_if_it_holds,
    status_under,
    withdraw,
)
from app.operations.inputs.sky import leave_sky
from app.schemas.runs import UNFINISHED, RunStatus
from app.store.tables import Design, Feeder, Forecast, Publication
from solver_core.formats.result import Notice, Result, Verification


@dataclass(frozen=True)
class Check:
    """The result must hold for every one of the cases. Each model has a check of its own."""

    network_id: int
    conditions: Conditions
    cases_json: list[str]
    allowance: Allowance | None  # for each of them
    result_json: str
    is_served: bool  # only after an upgrade, as any change withdraws a design before its check


def begin_check(session: Session, feeder: Feeder, design: Design, now: datetime) -> Check | None:
    """None if there is nothing to solve."""
    present, publication = present_conditions(session, feeder, design), None
    if design.status not in UNFINISHED:
        publication = _publication(session, design)
        if publication is None or design.end <= now:
            return None
        if status := status_if_it_holds(design, present):
            serve_as(publication, design, status, now)
            return None
    if present.obstacle:
        _reject(session, feeder, design, present.obstacle, now)
        return None
    network_id, conditions = min(
        present.by_upload.items(), key=lambda each: status_under(design, each[1]) is not None
    )
    cases = cases_to_check(session, feeder, design, network_id)
    if isinstance(cases, Notice):
        _reject(session, feeder, design, cases.message, now)
        return None
    assert design.result is not None
    if publication:
        leave_sky(publication, now)
    is_served = publication is not None and publication.withdrawn_at is None
    allowance = Allowance.of(feeder, session.get_one(Forecast, (feeder.id, design.start)), cases[0])
    result_json = design.plain_result or design.result
    return Check(network_id, conditions, cases, allowance, result_json, is_served)


def complete_check(
    session: Session,
    feeder: Feeder,
    design: Design,
    conditions: Conditions,
    found: Verification,
    clock: Clock,
) -> None:
    """The network or the limits may have changed again since `conditions` were read."""
    present = present_conditions(session, feeder, design)
    if found.holds:
        known = conditions.model_copy(update={"status": found.status})
        design.holds_for = [*(design.holds_for or ()), known.model_dump()]
    status = status_if_it_holds(design, present)
    if status_under(design, conditions) is None and conditions in present.by_upload.values():
        _reject(session, feeder, design, found.reason or "the check failed", clock())
    elif design.status in UNFINISHED:
        assert design.result is not None
        publish(session, feeder, {design: Result.model_validate_json(design.result)}, clock)
    elif status is None:
        queue_check(session, feeder, design, clock())
    elif publication := _publication(session, design):
        serve_as(publication, design, status, clock())


def fail_check(
    session: Session, feeder: Feeder, design: Design, error: Notice, now: datetime
) -> None:
    retry_at = next_try(design, error, now)
    if retry_at is None or design.status not in UNFINISHED:
        _reject(session, feeder, design, f"its check failed: {error.message}", now)
    if retry_at:
        design.retries += 1
        queue_check(session, feeder, design, now, retry_at)


def _reject(session: Session, feeder: Feeder, design: Design, why: str, now: datetime) -> None:
    reason = f"the design is not known to hold for the present network and limits: {why}"
    if design.status in UNFINISHED:
        end_design(design, RunStatus.FAILED, now, Notice(code="outdated_design", message=reason))
        mark_stale(session, feeder, now, [design.start])
    elif publication := _publication(session, design):
        if publication.withdrawn_at is None:  # otherwise what withdrew it has told the scheduler
            mark_stale(session, feeder, now, [design.start])
        withdraw(publication, design, reason, now)


def _publication(session: Session, design: Design) -> Publication | None:
    return session.scalar(select(Publication).where(Publication.design_id == design.id))
