"""A worker's two steps with designs: taking them up, and recording the results."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Clock
from app.operations.access import LOCAL_OPERATOR, find_run
from app.operations.designing.cases import take_inputs
from app.operations.designing.publishing import publish, published_for
from app.operations.designing.retries import is_overtaken, next_try, queue_retry
from app.operations.designing.runs import end_design
from app.operations.inputs.changes import note_inputs_taken
from app.operations.publications import may_be_replaced
from app.schemas.runs import PublicationState, RunStatus
from app.store.packing import pack_result
from app.store.tables import Design, Feeder, Run
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice, Result

_TOO_LATE = Notice(code="too_late", message="the interval was over or final before its turn")
_NEEDLESS = Notice(code="superseded", message="another design made this retry needless")


class Solved(NamedTuple):
    result: Result
    plain: Result | None  # for a result that rests on one sky


def begin_designs(
    session: Session, feeder: Feeder, designs: Sequence[Design], now: datetime
) -> list[Design]:
    """Mark them running, with their cases, and return them. Others end, with nothing to solve.

    They are of one run, and in order.
    """
    unsettled = [design for design in designs if design.case is None or design.retries]
    published = published_for(session, unsettled, with_cases=True)
    without_case = []
    with session.no_autoflush:  # so that each row is written once
        for design in designs:
            design.status = RunStatus.RUNNING
        for design in unsettled:
            current = published.get(design)
            if design.end <= now or (current and not may_be_replaced(current.publication, now)):
                end_design(design, RunStatus.CANCELLED, now, _TOO_LATE)
            elif design.case is None:
                without_case.append(design)
            elif is_overtaken(session, design):
                end_design(design, RunStatus.CANCELLED, now, _NEEDLESS)
        if without_case:  # automatic designs, which take their inputs only now
            note_inputs_taken(session, feeder, [design.start for design in without_case])
            policy = Policy(**feeder.policy)
            for design, reason in take_inputs(session, feeder, policy, without_case, now):
                end_design(design, RunStatus.FAILED, now, reason)
    for design in without_case:
        if design.case and design in published:
            publication, served = published[design]
            if not publication.withdrawn_at and not publication.sky_left_at:
                _end_if_unchanged(design, served, now)
    return [design for design in designs if design.status == RunStatus.RUNNING]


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


def complete_designs(
    session: Session, feeder: Feeder, solved: Mapping[Design, Solved], clock: Clock
) -> None:
    """They are of one run, and in order. Commit straight afterwards."""
    is_published = session.scalar(select(Run.publish).where(Run.id == next(iter(solved)).run_id))
    for design, each in solved.items():
        _keep_result(design, *each)
    if is_published:
        publish(session, feeder, {design: each.result for design, each in solved.items()}, clock)
        return
    for design in solved:
        end_design(design, RunStatus.SUCCEEDED, clock())
        design.publication = PublicationState.WHAT_IF


def _keep_result(design: Design, result: Result, plain: Result | None) -> None:
    """Either may be served, so both may warn."""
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


def fail_design(
    session: Session, feeder: Feeder, design: Design, error: Notice, now: datetime
) -> None:
    end_design(design, RunStatus.FAILED, now, error)
    run = find_run(session, LOCAL_OPERATOR, design.run_id)
    if run.publish and (retry_at := next_try(design, error, now)):
        queue_retry(session, feeder, run, design, now, retry_at)
