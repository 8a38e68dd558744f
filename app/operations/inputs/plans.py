"""Planned models: adding, moving, listing and closing them. `switching` says when each holds."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from app.errors import ConflictError, not_found
from app.intervals import LATEST, rfc3339
from app.operations.inputs.model_changes import (
    models_ahead,
    note_new_models,
    timeline_of,
)
from app.operations.inputs.networks import add_upload, report_of, require_network
from app.operations.inputs.switching import IS_OPEN_PLAN, IS_PLAN
from app.operations.paging import BY_NUMBER, PageRequest
from app.schemas.common import Page
from app.schemas.plans import NetworkPlan, PlanPeriod
from app.store.tables import Feeder, Job, NetworkUpload
from solver_core.errors import InputError, InputProblem
from solver_core.formats.case import NetworkSettings

MAX_OPEN_PLANS = 100
# A plan's customers stay in the register for this long after it, as meter files come late.
KEPT_OPEN = timedelta(days=3)


def add_plan(
    session: Session,
    feeder: Feeder,
    filename: str,
    model: bytes,
    settings: NetworkSettings | None,
    period: PlanPeriod,
    now: datetime,
) -> NetworkUpload:
    """From here on, its period is not served from any other model. The feeder must be locked."""
    require_network(feeder)
    models, before = models_ahead(session, feeder, now), timeline_of(session, feeder, now)
    if sum(not _has_ended(each, now) for each in models.open_plans) >= MAX_OPEN_PLANS:
        message = f"a feeder can have {MAX_OPEN_PLANS} plans at once: cancel one first"
        raise ConflictError(InputProblem("", message))
    own = settings.model_dump(exclude_unset=True) if settings else {}
    laid = NetworkSettings(**models.standing.settings | own)
    plan = add_upload(session, feeder, filename, model, laid, now)
    plan.own_settings, feeder.plans_until = own, LATEST
    _set_period(plan, period, now)
    note_new_models(session, feeder, before, now)
    return plan


def move_plan(
    session: Session, feeder: Feeder, plan: NetworkUpload, changes: PlanPeriod, now: datetime
) -> None:
    """One that has just ended can be extended, as work overruns. The feeder must be locked."""
    if plan.closed_at:
        raise ConflictError(_closed(plan))
    before = timeline_of(session, feeder, now)
    _set_period(plan, _period_of(plan).model_copy(update=changes.model_dump(exclude_unset=True)))
    note_new_models(session, feeder, before, now)


def cancel_plan(session: Session, feeder: Feeder, plan: NetworkUpload, now: datetime) -> None:
    """It is no error to cancel one twice. The feeder must be locked."""
    if plan.closed_as == "cancelled":
        return
    if plan.closed_at:
        raise ConflictError(_closed(plan))
    before = timeline_of(session, feeder, now)
    _close(session, feeder, plan, "ended" if _has_ended(plan, now) else "cancelled", now)
    note_new_models(session, feeder, before, now)


def replace_earlier_plans(
    session: Session, feeder: Feeder, plan: NetworkUpload, now: datetime
) -> None:
    """Those whose remaining time it covers, so that cancelling it doesn't bring them back."""
    start, end = max(plan.valid_from or now, now), plan.valid_until or LATEST
    may_be_yet_to_switch = plan.valid_from is not None and plan.valid_from + plan.margin > now
    for earlier in models_ahead(session, feeder, now).open_plans:
        # The network may be on that model now, and stays there until the crew switches it.
        if may_be_yet_to_switch and (earlier.valid_from or now) - earlier.margin <= now:
            continue
        since, until = max(earlier.valid_from or now, now), earlier.valid_until or LATEST
        if earlier.id < plan.id and start <= since < until <= end:
            _close(session, feeder, earlier, "replaced", now)


def close_ended_plans(session: Session, now: datetime) -> None:
    """A few, across the fleet. A feeder that is locked is left for the next round."""
    ended = select(NetworkUpload).where(IS_OPEN_PLAN, NetworkUpload.valid_until < now - KEPT_OPEN)
    for plan in session.scalars(ended.limit(20)).all():
        lock = {"key_share": True, "skip_locked": True}
        if feeder := session.get(Feeder, plan.feeder_id, with_for_update=lock):
            session.refresh(plan)  # it may have been moved before the lock was taken
            if _has_ended(plan, now) and plan.closed_at is None:
                cancel_plan(session, feeder, plan, now)


def find_plan(session: Session, feeder: Feeder, plan_id: int) -> NetworkUpload:
    plan = session.scalar(
        select(NetworkUpload).where(
            NetworkUpload.feeder_id == feeder.id, NetworkUpload.id == plan_id, IS_PLAN
        )
    )
    if plan is None:
        raise not_found("plan", str(plan_id))
    return plan


def list_plans(
    session: Session, feeder: Feeder, page: PageRequest, now: datetime, *, include_closed: bool
) -> Page[NetworkPlan]:
    """In the order of their uploads."""
    query = select(NetworkUpload).where(
        NetworkUpload.feeder_id == feeder.id, IS_PLAN if include_closed else IS_OPEN_PLAN
    )
    if (after := page.after(BY_NUMBER)) is not None:
        query = query.where(NetworkUpload.id > after)
    found = session.scalars(query.order_by(NetworkUpload.id).limit(page.rows_to_fetch)).all()
    plans, cursor = page.cut(found, lambda plan: plan.id)
    return Page(items=describe_plans(session, feeder, plans, now), next=cursor)


def describe_plans(
    session: Session, feeder: Feeder, plans: Sequence[NetworkUpload], now: datetime
) -> list[NetworkPlan]:
    models, described = models_ahead(session, feeder, now), []
    for plan in plans:
        report = report_of(plan)
        if report and plan.customer_ids is not None:
            own, usual = set(plan.customer_ids), set(models.standing.customer_ids or ())
            moved = {
                "customers_added": sorted(own - usual),
                "customers_removed": sorted(usual - own),
            }
            report = report.model_copy(update=moved)
        state = "scheduled" if (plan.valid_from or now) > now else "under_way"
        described.append(
            NetworkPlan(
                id=plan.id,
                **dict(_period_of(plan)),
                state=plan.closed_as or ("ended" if _has_ended(plan, now) else state),
                status=plan.status,
                filename=plan.filename,
                settings=NetworkSettings(**plan.settings),
                uploaded_at=plan.uploaded_at,
                report=report,
            )
        )
    return described


def _period_of(plan: NetworkUpload) -> PlanPeriod:
    return PlanPeriod(
        valid_from=plan.valid_from,
        valid_until=None if plan.valid_until == LATEST else plan.valid_until,
        margin_minutes=plan.margin_minutes or 0,
    )


def _set_period(plan: NetworkUpload, period: PlanPeriod, now: datetime | None = None) -> None:
    """With `now`, it must not be over."""
    end = period.valid_until or LATEST
    if period.valid_from and end <= period.valid_from:
        raise InputError(InputProblem("valid_until", "must be after valid_from"))
    if now and end <= now:
        raise InputError(InputProblem("valid_until", f"has passed: it is now {rfc3339(now)}"))
    plan.valid_from, plan.valid_until = period.valid_from, end
    plan.margin_minutes = period.margin_minutes


def _has_ended(plan: NetworkUpload, now: datetime) -> bool:
    return (plan.valid_until or LATEST) <= now - plan.margin


def _close(session: Session, feeder: Feeder, plan: NetworkUpload, why: str, now: datetime) -> None:
    plan.closed_at, plan.closed_as = now, why
    session.execute(delete(Job).where(Job.upload_id == plan.id))
    if not models_ahead(session, feeder, now).open_plans:
        feeder.plans_until = now


def _closed(plan: NetworkUpload) -> InputProblem:
    return InputProblem("", f"plan {plan.id} is {plan.closed_as}, and can't be changed any more")
