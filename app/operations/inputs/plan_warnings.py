"""What an operator must be told of the planned models that lie ahead."""

from collections.abc import Iterator
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import interval_at, rfc3339
from app.operations.inputs.model_changes import models_ahead
from app.operations.inputs.networks import report_of
from app.operations.inputs.switching import IS_PLAN, Models
from app.schemas.status import Alert
from app.store.tables import Feeder, NetworkUpload
from solver_core.formats.report import bears_on_safety
from solver_core.formats.result import Notice
from solver_core.notices import some_of


def unusable_plans(session: Session, feeder: Feeder, now: datetime) -> Iterator[Alert]:
    """Those whose periods get the fallbacks, however far off that is."""
    soon = interval_at(now, feeder.interval).end
    for plan, start in _plans_ahead(models_ahead(session, feeder, now)).items():
        report = report_of(plan)
        if report is None:
            why, is_urgent = "is still being imported", start < soon
        elif faults := report.errors or [
            each for each in report.warnings if each.code == "settings_mismatch"
        ]:
            why, is_urgent = f"can't be used: {faults[0].message}", start < soon + feeder.horizon
        else:
            continue
        yield Alert(
            code="plan_not_ready",
            severity="critical" if is_urgent else "warning",
            message=f"fallbacks are served from {rfc3339(start)}, as {_named(plan)} {why}",
            start=start,
        )


def plan_warnings(session: Session, feeder: Feeder, now: datetime) -> Iterator[Notice]:
    """Those that bear on safety, less the ones that the standing model has too."""
    models = models_ahead(session, feeder, now)
    for plan in _plans_ahead(models):
        report, usual = report_of(plan), report_of(models.standing)
        if plan.status != "ready" or report is None or usual is None:
            continue
        for each in report.warnings:
            if bears_on_safety(each.code) and each not in usual.warnings:
                yield Notice(code=each.code, message=f"in {_named(plan)}: {each.message}")
        if added := set(plan.customer_ids or ()).difference(models.standing.customer_ids or ()):
            message = (
                f"{_named(plan)} adds {some_of(sorted(added))}: give their fallbacks, curves and "
                "loads on this feeder too, as nothing is taken from another"
            )
            yield Notice(code="plan_adds_customers", message=message)
        if _predates(session, plan, models.standing):
            message = (
                f"the standing model has changed since {_named(plan)} was uploaded, which may "
                f"lack the change (it is now {models.standing.filename}, with the digest "
                f"{(models.standing.digest or '')[:8]})"
            )
            yield Notice(code="plan_predates_model", message=message)


def _plans_ahead(models: Models) -> dict[NetworkUpload, datetime]:
    """With the first time at which each may hold. One that later plans cover is left out."""
    first: dict[NetworkUpload, datetime] = {}
    for span, holding in models.stretches() if models.plans else ():
        for upload in holding.uploads:
            if upload in models.open_plans:
                first.setdefault(upload, span.start)
    return first


def _predates(session: Session, plan: NetworkUpload, standing: NetworkUpload) -> bool:
    if standing.id < plan.id or standing.digest == plan.digest:
        return False
    digest_then = session.scalar(
        select(NetworkUpload.digest)
        .where(NetworkUpload.feeder_id == plan.feeder_id, NetworkUpload.id < plan.id)
        .where(~IS_PLAN, NetworkUpload.status == "ready")
        .order_by(NetworkUpload.id.desc())
        .limit(1)
    )
    return digest_then != standing.digest


def _named(plan: NetworkUpload) -> str:
    return f"planned model {plan.id} ({plan.filename})"
