"""Starting and cancelling runs, and recording how their designs end."""

import uuid
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from app.intervals import Span, intervals_over
from app.operations.access import LOCAL_OPERATOR, visible_customers
from app.operations.designing.cases import take_inputs
from app.operations.inputs.changes import mark_stale, note_inputs_taken
from app.operations.inputs.networks import require_network
from app.operations.inputs.policies import changed_fields, merge_policy, require_publishable
from app.schemas.runs import UNFINISHED, NewRun, RunStatus
from app.store.queue import add_job
from app.store.tables import Design, Feeder, Job, Json, Run
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice

MAX_INTERVALS = 2016
MAX_CUSTOMER_INTERVALS = 300_000


def start_run(session: Session, feeder: Feeder, new: NewRun, now: datetime) -> Run:
    """A run asked for by an operator. Its cases are taken here and now."""
    changes = changed_fields(new.policy)
    policy = merge_policy(feeder.policy, changes)
    if new.publish:
        require_publishable(policy)
    intervals = _intervals_to_design(session, feeder, Span(new.start, new.end))
    require_network(feeder)
    run = add_run(session, feeder, intervals, now, publish=new.publish, policy_changes=changes)
    designs = _new_designs(run, intervals)
    for design, reason in take_inputs(
        session, feeder, policy, designs, now if new.publish else None
    ):
        end_design(design, RunStatus.FAILED, now, reason)
    _enqueue(session, feeder, run, designs, now)
    return run


def cancel_run(session: Session, feeder: Feeder, run: Run, now: datetime) -> None:
    """Stop what is unfinished. What was published stays. The feeder must be locked."""
    designs = session.scalars(
        select(Design).where(Design.run_id == run.id, Design.status.in_(UNFINISHED))
    ).all()
    session.execute(delete(Job).where(Job.design_id.in_([design.id for design in designs])))
    for design in designs:
        end_design(design, RunStatus.CANCELLED, now)
    if designs and run.publish and not run.automatic:
        # The scheduler left these intervals to this run. Hand them back.
        mark_stale(session, feeder, now, [design.start for design in designs])


def end_design(
    design: Design, status: RunStatus, now: datetime, reason: Notice | None = None
) -> None:
    design.status = status
    design.error = reason.model_dump() if reason else None
    design.finished_at = now


def _intervals_to_design(session: Session, feeder: Feeder, span: Span) -> list[Span]:
    if span.end <= span.start:
        raise InputError(InputProblem("end", "must be after start"))
    customers = session.scalar(
        select(func.count()).where(visible_customers(LOCAL_OPERATOR, feeder.id))
    )
    most = min(MAX_INTERVALS, MAX_CUSTOMER_INTERVALS // (customers or 1))
    if span.end - span.start > most * feeder.interval:
        raise InputError(
            InputProblem("end", f"a run on this feeder can span {most} intervals at most")
        )
    return list(intervals_over(span, feeder.interval))


def add_run(
    session: Session,
    feeder: Feeder,
    intervals: Sequence[Span],
    now: datetime,
    *,
    publish: bool,
    policy_changes: Json,
) -> Run:
    run = Run(
        id=str(uuid.uuid4()),
        feeder_id=feeder.id,
        start=intervals[0].start,
        end=intervals[-1].end,
        publish=publish,
        automatic=False,
        policy_changes=policy_changes,
        created_at=now,
    )
    session.add(run)
    session.flush()
    return run


def _new_designs(run: Run, intervals: Sequence[Span]) -> list[Design]:
    return [
        Design(
            run_id=run.id, feeder_id=run.feeder_id, start=start, end=end, status=RunStatus.QUEUED
        )
        for start, end in intervals
    ]


def _enqueue(
    session: Session, feeder: Feeder, run: Run, designs: Sequence[Design], now: datetime
) -> None:
    session.add_all(designs)
    session.flush()
    queued = [design for design in designs if design.status == RunStatus.QUEUED]
    for place, design in enumerate(queued):
        job = Job(feeder_id=feeder.id, design_id=design.id, run_id=run.id)
        gate = feeder.gate_of(design.start) if run.publish and design.end > now else None
        add_job(session, job, now, deadline=gate, place_in_run=place)
    if run.publish:
        note_inputs_taken(session, feeder, [design.start for design in designs])
