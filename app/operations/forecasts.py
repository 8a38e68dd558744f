"""Forecasts of the fixed load, an interval at a time."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at, rfc3339
from app.operations.changes import note_change_at
from app.operations.customers import load_customers, naming_faults
from app.operations.networks import require_network
from app.operations.paging import BY_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.forecasts import ForecastReceipt, IntervalForecast, Load, StoredForecast
from app.store.tables import Feeder, Forecast, Json
from solver_core.errors import Fault, InputError

_KVAR_PER_KW = math.tan(math.acos(0.95))


def post_forecasts(
    session: Session, feeder: Feeder, intervals: Sequence[IntervalForecast], now: datetime
) -> ForecastReceipt:
    require_network(feeder)
    customer_ids = load_customers(session, feeder).keys()
    if faults := list(_faults(feeder, intervals, customer_ids)):
        raise InputError(*faults)
    starts = [interval.start for interval in intervals]
    stored = forecasts_at(session, feeder, starts)
    changed = []
    for interval in intervals:
        if interval.start not in stored:
            stored[interval.start] = Forecast(feeder_id=feeder.id, start=interval.start)
            session.add(stored[interval.start])
        if _merge(stored[interval.start], interval, interval.start + feeder.interval):
            stored[interval.start].posted_at = now
            changed.append(interval.start)
    if changed:
        note_change_at(session, feeder, now, changed)
    return ForecastReceipt(
        intervals=len(intervals),
        start=min(starts),
        end=max(starts) + feeder.interval,
        incomplete=sorted(start for start in starts if customer_ids - stored[start].loads.keys()),
    )


def forecasts_at(
    session: Session, feeder: Feeder, starts: Sequence[datetime]
) -> dict[datetime, Forecast]:
    query = select(Forecast).where(Forecast.feeder_id == feeder.id, Forecast.start.in_(starts))
    return {forecast.start: forecast for forecast in session.scalars(query)}


def list_forecasts(
    session: Session, feeder: Feeder, span: Span, page: PageRequest
) -> Page[StoredForecast]:
    query = select(Forecast).where(
        Forecast.feeder_id == feeder.id, Forecast.end > span.start, Forecast.start < span.end
    )
    if after := page.after(BY_TIME):
        query = query.where(Forecast.start > after)
    found = session.scalars(query.order_by(Forecast.start).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row.start)
    items = [
        StoredForecast(
            start=row.start,
            end=row.end,
            source_pu=row.source_pu,
            posted_at=row.posted_at,
            customers=[Load(id=customer_id, **load) for customer_id, load in row.loads.items()],
        )
        for row in rows
    ]
    return Page(items=items, next=cursor)


def _merge(row: Forecast, interval: IntervalForecast, end: datetime) -> bool:
    """Lay the new figures over the stored ones, and say whether anything changed."""
    before = (row.end, row.source_pu, row.loads)
    if row.end != end:  # new, or from before a change of the interval's length
        row.end, row.source_pu, row.loads = end, None, {}
    if "source_pu" in interval.model_fields_set:
        row.source_pu = interval.source_pu
    row.loads = row.loads | {load.id: _stored_load(load) for load in interval.customers}
    return before != (row.end, row.source_pu, row.loads)


def _stored_load(load: Load) -> Json:
    return {
        "load_kw": load.load_kw,
        "load_kvar": load.load_kw * _KVAR_PER_KW if load.load_kvar is None else load.load_kvar,
        "load_error_kw": load.load_error_kw,
        "load_error_kvar": load.load_error_kvar,
    }


def _faults(
    feeder: Feeder, intervals: Sequence[IntervalForecast], customer_ids: Collection[str]
) -> Iterator[Fault]:
    seen = set()
    for index, interval in enumerate(intervals):
        where, start = f"intervals[{index}]", interval.start
        if interval_at(start, feeder.interval).start != start:
            grid = f"{feeder.interval_minutes}-minute intervals, which are aligned to the UTC hour"
            yield Fault(f"{where}.start", f"{rfc3339(start)} starts none of the feeder's {grid}")
        elif start in seen:
            yield Fault(f"{where}.start", f"{rfc3339(start)} is listed twice")
        seen.add(start)
        named = [load.id for load in interval.customers]
        yield from naming_faults(f"{where}.customers", named, customer_ids)
