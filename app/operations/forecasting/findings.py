"""Reading back what the last refresh found in the voltages."""

from datetime import datetime
from statistics import NormalDist

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.forecasting.messages import SourceEstimates
from app.operations.paging import BY_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.voltage import SourceEstimate, VoltageMismatch
from app.store.forecasting import Learning
from app.store.tables import Feeder


def list_source_estimates(
    session: Session, feeder: Feeder, span: Span, page: PageRequest
) -> Page[SourceEstimate]:
    after: datetime | None = page.after(BY_TIME)
    stored = session.scalar(select(Learning.source).where(Learning.feeder_id == feeder.id))
    if not stored:
        return Page(items=[])
    known = SourceEstimates.model_validate(stored)
    deviations = -NormalDist().inv_cdf(feeder.forecast_risk / 2)
    found = [
        SourceEstimate(
            start=known.start_of(row),
            end=known.start_of(row + 1),
            source_pu=source_pu,
            source_error_pu=round(deviations * error_pu, 5),
        )
        for row, (source_pu, error_pu) in enumerate(
            zip(known.source_pu, known.standard_error_pu, strict=True)
        )
        if source_pu is not None and error_pu is not None
    ]
    found = [each for each in found if each.end > span.start and each.start < span.end]
    later = [each for each in found if after is None or each.start > after]
    items, cursor = page.cut(later, lambda each: each.start)
    return Page(items=items, next=cursor)


def list_mismatches(session: Session, feeder: Feeder) -> Page[VoltageMismatch]:
    stored = session.scalar(select(Learning.mismatches).where(Learning.feeder_id == feeder.id))
    return Page(items=[VoltageMismatch.model_validate(each) for each in stored or ()])
