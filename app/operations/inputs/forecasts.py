"""Forecasts of the fixed load, an interval at a time."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at, rfc3339
from app.operations.inputs.changes import note_change_at
from app.operations.inputs.customers import load_customers, naming_faults
from app.operations.inputs.feeder_facts import feeder_facts, watts_warnings
from app.operations.inputs.outdated import check_withdrawn, withdraw_outdated
from app.operations.paging import BY_TIME, PageRequest
from app.schemas.common import Page
from app.schemas.forecasts import (
    SOURCE_FIELDS,
    ForecastReceipt,
    IntervalForecast,
    IntervalLoads,
    Load,
    StoredForecast,
    load_figures,
)
from app.store.tables import Feeder, Forecast
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice


def post_forecasts(
    session: Session, feeder: Feeder, intervals: Sequence[IntervalForecast], now: datetime
) -> ForecastReceipt:
    facts = feeder_facts(session, feeder)
    if faults := list(_faults(feeder, intervals, facts.plausible_kw)):
        raise InputError(*faults)
    checked = [_loads_of(interval) for interval in intervals]
    loads_kw = ((load.id, load.load_kw) for each in intervals for load in each.customers)
    warnings = watts_warnings(facts, "load_kw", loads_kw)
    return store_forecasts(session, feeder, checked, warnings, now)


def store_forecasts(
    session: Session,
    feeder: Feeder,
    intervals: Sequence[IntervalLoads],
    warnings: list[Notice],
    now: datetime,
) -> ForecastReceipt:
    customer_ids = load_customers(session, feeder).keys()
    starts = [interval.start for interval in intervals]
    stored = forecasts_at(session, feeder, starts)
    bands_before = {start: row.source_error_pu for start, row in stored.items()}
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
        check_withdrawn(session, feeder, set(changed), now)
    if new_bands := {at for at in changed if stored[at].source_error_pu != bands_before.get(at)}:
        withdraw_outdated(session, feeder, now, new_bands)
    return ForecastReceipt(
        intervals=len(intervals),
        start=min(starts),
        end=max(starts) + feeder.interval,
        incomplete=sorted(start for start in starts if customer_ids - stored[start].loads.keys()),
        warnings=warnings,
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
            source_error_pu=row.source_error_pu,
            posted_at=row.posted_at,
            customers=[Load(id=customer_id, **load) for customer_id, load in row.loads.items()],
        )
        for row in rows
    ]
    return Page(items=items, next=cursor)


def _merge(row: Forecast, interval: IntervalLoads, end: datetime) -> bool:
    """Lay the new figures over the stored ones, and say whether anything changed."""
    before = (row.end, row.source_pu, row.source_error_pu, row.loads)
    if row.end != end:  # new, or from before a change of the interval's length
        row.end, row.source_pu, row.source_error_pu, row.loads = end, None, None, {}
    for name, value in interval.source.items():
        setattr(row, name, value)
    row.loads = row.loads | interval.loads
    return before != (row.end, row.source_pu, row.source_error_pu, row.loads)


def _loads_of(interval: IntervalForecast) -> IntervalLoads:
    loads = {
        each.id: load_figures(
            each.load_kw, each.load_kvar, each.load_error_kw, each.load_error_kvar
        )
        for each in interval.customers
    }
    source = interval.model_dump(include=set(SOURCE_FIELDS), exclude_unset=True)
    return IntervalLoads(interval.start, loads, source)


def _faults(
    feeder: Feeder, intervals: Sequence[IntervalForecast], customer_ids: Collection[str]
) -> Iterator[InputProblem]:
    seen = set()
    for index, interval in enumerate(intervals):
        where, start = f"intervals[{index}]", interval.start
        if interval_at(start, feeder.interval).start != start:
            grid = f"{feeder.interval_minutes}-minute intervals, which are aligned to the UTC hour"
            yield InputProblem(
                f"{where}.start", f"{rfc3339(start)} starts none of the feeder's {grid}"
            )
        elif start in seen:
            yield InputProblem(f"{where}.start", f"{rfc3339(start)} is listed twice")
        seen.add(start)
        named = [load.id for load in interval.customers]
        yield from naming_faults(f"{where}.customers", named, customer_ids)
