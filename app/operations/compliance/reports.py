"""The compliance report that one caller is given. It loads the solvers, like `judging`."""

from datetime import datetime
from itertools import islice

from pydantic import TypeAdapter
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.access import Principal
from app.operations.compliance.block_reading import readings_in
from app.operations.compliance.judging import Judgement
from app.operations.inputs.customers import load_customers
from app.operations.inputs.switching import Models
from app.operations.paging import PageRequest
from app.schemas.common import Time
from app.schemas.compliance import GRACE, Breach, Compliance
from app.store.tables import Feeder
from solver_core.errors import InputError, InputProblem

MAX_INTERVALS = 2016
MAX_ENVELOPES = 200_000  # customers times intervals
MAX_READINGS_JUDGED = 500_000

_Place = tuple[datetime, str, str]
_BY_PLACE = TypeAdapter[_Place](tuple[Time, str, str])


def compliance_report(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    span: Span,
    page: PageRequest,
    *,
    tolerance_kw: float,
    kept_from: datetime,
) -> Compliance:
    _require_bounded(session, feeder, span)
    after = page.after(_BY_PLACE)
    judgement = Judgement(session, feeder, span, tolerance_kw, kept_from)
    register = load_customers(session, feeder, principal)
    models = Models(session, feeder, span.start)
    away = models.over(span).away(register) if models.plans else set()
    customers = {name: judgement.customers[name] for name in register if name not in away}
    cohorts = {
        name: findings
        for name, findings in sorted(judgement.cohorts.items())
        if principal.sees_everything or name == principal.aggregator
    }
    found = (b for each in (*customers.values(), *cohorts.values()) for b in each.breaches.values())
    remaining = sorted((b for b in found if not after or _place(b) > after), key=_place)
    breaches, cursor = page.cut(remaining, _place)
    return Compliance(
        start=span.start,
        end=span.end,
        tolerance_kw=tolerance_kw,
        grace_s=GRACE.total_seconds(),
        breaches=breaches,
        next=cursor,
        customers_without_readings=[n for n, each in customers.items() if not each.has_readings],
        customers=[findings.standing(name) for name, findings in customers.items()],
        cohorts=[findings.standing(name) for name, findings in cohorts.items()],
    )


def _place(breach: Breach) -> _Place:
    return breach.start, breach.cohort or "", breach.customer or ""


def _require_bounded(session: Session, feeder: Feeder, span: Span) -> None:
    most = min(MAX_INTERVALS, MAX_ENVELOPES // max(len(load_customers(session, feeder)), 1))
    if span.length > most * feeder.interval:
        raise InputError(
            InputProblem("to", f"a report on this feeder can cover {most:,} intervals")
        )
    if any(islice(readings_in(session, feeder.id, span), MAX_READINGS_JUDGED, None)):
        message = f"a report can cover {MAX_READINGS_JUDGED:,} readings: ask for a shorter time"
        raise InputError(InputProblem("to", message))
