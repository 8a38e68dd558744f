"""A worker's two steps with one design: taking it up, and recording the result."""

from datetime import datetime

from sqlalchemy.orm import Session

from app.intervals import Clock
from app.operations.access import LOCAL_OPERATOR, find_run
from app.operations.designing.cases import take_inputs
from app.operations.designing.publishing import publication_of, publish
from app.operations.designing.retries import is_overtaken, next_try, queue_retry
from app.operations.designing.runs import end_design
from app.operations.inputs.changes import note_inputs_taken
from app.operations.publications import may_be_replaced
from app.schemas.runs import PublicationState, RunStatus
from app.store.packing import pack_result
from app.store.tables import Design, Feeder
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice, Result


def begin_design(session: Session, feeder: Feeder, design: Design, now: datetime) -> bool:
    """Mark it running, with its case. False if it has ended instead, with nothing to solve."""
    design.status = RunStatus.RUNNING
    if design.case is not None and not design.retries:
        return True
    current = publication_of(session, design)
    if design.end <= now or (current and not may_be_replaced(current, now)):
        reason = Notice(code="too_late", message="the interval was over or final before its turn")
        end_design(design, RunStatus.CANCELLED, now, reason)
        return False
    if design.case is not None:
        if is_overtaken(session, design):
            reason = Notice(code="superseded", message="another design made this retry needless")
            end_design(design, RunStatus.CANCELLED, now, reason)
        return design.status == RunStatus.RUNNING
    # An automatic design, which takes its inputs only now.
    note_inputs_taken(session, feeder, [design.start])
    for _, reason in take_inputs(session, feeder, Policy(**feeder.policy), [design], now):
        end_design(design, RunStatus.FAILED, now, reason)
    if current and not current.withdrawn_at and not current.sky_left_at and design.case:
        _end_if_unchanged(design, session.get_one(Design, current.design_id), now)
    return design.status == RunStatus.RUNNING


def _end_if_unchanged(design: Design, served: Design, now: datetime) -> None:
    then, present = (
        (each.network_id, each.allowance or each.case, each.switching_cases, each.end)
        for each in (served, design)
    )
    if then != present:
        return
    # Its inputs are the newest again, so a design that was begun in between must not replace it.
    served.revision, served.inputs_changed_at = design.revision, None
    end_design(design, RunStatus.SUCCEEDED, now)
    design.publication, design.case = PublicationState.UNCHANGED, None


def complete_design(
    session: Session,
    feeder: Feeder,
    design: Design,
    result: Result,
    plain: Result | None,
    clock: Clock,
) -> None:
    """`plain` is for a result that rests on one sky. Either may be served, so both may warn."""
    design.packed_result = pack_result(result)
    design.result_status = result.status
    design.summary = result.summary.model_dump()
    warnings = [*result.warnings]
    if plain:
        design.packed_plain_result = pack_result(plain)
        design.plain_summary = plain.summary.model_dump()
        design.result_status = plain.status if plain.status == "stressed" else result.status
        codes = {notice.code for notice in warnings}
        warnings += [
            Notice(code=notice.code, message=f"without the sky, {notice.message}")
            for notice in plain.warnings
            if notice.code not in codes
        ]
    design.warnings = [*design.warnings, *(notice.model_dump() for notice in warnings)]
    if find_run(session, LOCAL_OPERATOR, design.run_id).publish:
        publish(session, feeder, design, result, clock)
    else:
        end_design(design, RunStatus.SUCCEEDED, clock())
        design.publication = PublicationState.WHAT_IF


def fail_design(
    session: Session, feeder: Feeder, design: Design, error: Notice, now: datetime
) -> None:
    end_design(design, RunStatus.FAILED, now, error)
    run = find_run(session, LOCAL_OPERATOR, design.run_id)
    if run.publish and (retry_at := next_try(design, error, now)):
        queue_retry(session, feeder, run, design, now, retry_at)
