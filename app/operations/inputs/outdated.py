"""The rule: a design is served only while it is known to hold for the present network and limits.

Whatever changes those calls `withdraw_outdated` in the same transaction, so the rule holds with no
worker running. `designing.checks` then has a worker check what was withdrawn.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Row, delete, select
from sqlalchemy.orm import Session, defer

from app.intervals import LATEST, Span, rfc3339
from app.operations.inputs.conditions import Conditions
from app.operations.inputs.given_curves import CurveError
from app.operations.inputs.inverters import Inverters
from app.operations.inputs.sky import leave_sky
from app.operations.publications import IS_SERVED, overlapping
from app.store.queue import add_job
from app.store.tables import Design, Feeder, Forecast, Job, Publication
from solver_core.formats.case import Policy
from solver_core.formats.result import Notice
from solver_core.notices import some_of

# A design's warnings that put something outside the promise.
ALERTING_WARNINGS = ("stressed", "firm_not_met", "fallback_over_limit")
FORECAST_ERROR_IGNORED = "forecast_error_ignored"

_UNCHECKED = "the network, a curve or a limit changed, and a worker has yet to check the design"
_STRESSED = Notice(
    code="stressed",
    message="the fixed load alone breaks a present limit; the envelopes make it no worse",
)


@dataclass(frozen=True)
class Present:
    """What a design of one interval must hold for."""

    by_upload: dict[int, Conditions]  # several where a switch may fall in the interval
    obstacle: str | None = None  # why it can't be served, whatever a check would find


def present_conditions(
    session: Session, feeder: Feeder, design: Design, inverters: Inverters | None = None
) -> Present:
    """Those of a finished design's interval. Callers that ask for many pass `inverters`."""
    interval = Span(design.start, design.end)
    inverters = inverters or Inverters(session, feeder, interval)
    holding = inverters.models.over(interval)
    if not_ready := holding.not_ready:
        return Present({}, not_ready.message)
    if holding.absent and (names := some_of(sorted(holding.absent & _customers_of(design)))):
        return Present({}, f"it has envelopes for {names}, who may be off the feeder by then")
    forecast = session.get(Forecast, (feeder.id, design.start), options=[defer(Forecast.loads)])
    by_upload = {}
    for upload in holding.uploads:
        try:
            curves = inverters.curves_at(design.start, upload)
        except CurveError:
            curves = None
        by_upload[upload.id] = Conditions.of(upload, Policy(**feeder.policy), forecast, curves)
    return Present(by_upload)


def status_if_it_holds(design: Design, present: Present) -> str | None:
    """The design's status under the present conditions, or None if it is not known to hold."""
    statuses = {status_under(design, each) for each in present.by_upload.values()}
    if present.obstacle or None in statuses:
        return None
    return "stressed" if "stressed" in statuses else statuses.pop()


def status_under(design: Design, conditions: Conditions) -> str | None:
    known = map(Conditions.model_validate, design.holds_for or ())
    statuses = {each.status or design.result_status for each in known if each.covers(conditions)}
    return "secure" if "secure" in statuses else next(iter(statuses), None)


def _customers_of(design: Design) -> set[str]:
    assert design.result is not None
    return {row["id"].lower() for row in json.loads(design.result)["customers"]}


def withdraw_outdated(
    session: Session, feeder: Feeder, now: datetime, starts: Collection[datetime] | None = None
) -> None:
    """Apply the rule to the intervals that have yet to end, or some. The feeder must be locked."""
    unended = [
        (publication, design)
        for publication, design in _unended(session, feeder, now)
        if starts is None or design.start in starts
    ]
    if not unended:
        return
    inverters = Inverters(session, feeder, Span(unended[0][1].start, LATEST))
    for publication, design in unended:
        present = present_conditions(session, feeder, design, inverters)
        if status := status_if_it_holds(design, present):
            serve_as(publication, design, status, now)
            continue
        if present.obstacle:
            withdraw(publication, design, present.obstacle, now)
            continue
        if publication.withdrawn_at is None:
            withdraw(publication, design, _UNCHECKED, now)
        queue_check(session, feeder, design, now)


def check_all(session: Session, feeder: Feeder, now: datetime) -> None:
    """After the same model was read again. Nothing changed, so only a failed check withdraws."""
    for _, design in _unended(session, feeder, now):
        queue_check(session, feeder, design, now)


def check_withdrawn(
    session: Session, feeder: Feeder, starts: Collection[datetime], now: datetime
) -> None:
    """After new forecasts, which may be all that a check lacked."""
    for publication, design in _unended(session, feeder, now, ~IS_SERVED):
        if publication.start in starts:
            queue_check(session, feeder, design, now)


def queue_check(
    session: Session,
    feeder: Feeder,
    design: Design,
    now: datetime,
    not_before: datetime | None = None,
) -> None:
    """Any check that is under way loses its lease. `not_before` is for a retry."""
    if not_before is None:
        design.retries = 0
    session.execute(delete(Job).where(Job.design_id == design.id))
    gate = feeder.gate_of(design.start) if design.end > now else None
    job = Job(feeder_id=feeder.id, design_id=design.id)
    add_job(session, job, now, deadline=gate, not_before=not_before)


def withdraw(publication: Publication, design: Design, reason: str, now: datetime) -> None:
    """Its sets stay stored, to judge readings by and in case it is served again.

    Only plain limits ever are, as devices come back from their fallbacks one by one.
    """
    leave_sky(publication, now)
    publication.withdrawn_at = publication.withdrawn_at or now
    design.withdrawn_because = reason


def serve_as(publication: Publication, design: Design, status: str, now: datetime) -> None:
    if publication.withdrawn_at:
        gap = {"start": rfc3339(publication.withdrawn_at), "end": rfc3339(now)}
        publication.past_withdrawals = [*(publication.past_withdrawals or ()), gap]
        publication.withdrawn_at = design.withdrawn_because = None
    by_code = {each["code"]: each for each in (_STRESSED.model_dump(), *design.warnings)}
    if status != "stressed":
        del by_code["stressed"]
    alerting = (*ALERTING_WARNINGS, FORECAST_ERROR_IGNORED)
    publication.status = status
    publication.alerts = [each for code, each in by_code.items() if code in alerting] or None


def _unended(
    session: Session, feeder: Feeder, now: datetime, *only: ColumnElement[bool]
) -> Sequence[Row[Publication, Design]]:
    ahead = overlapping(feeder.id, Span(now, LATEST), withdrawn_too=True)
    query = select(Publication, Design).join(Design).where(ahead, *only)
    return session.execute(query.order_by(Publication.start)).all()
