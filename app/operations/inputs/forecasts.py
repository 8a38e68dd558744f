"""Forecasts of the fixed load, an interval at a time."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import LATEST, Span, interval_at, rfc3339
from app.operations.access import LOCAL_OPERATOR, find_customer
from app.operations.inputs.changes import note_change_at
from app.operations.inputs.customers import load_customers, naming_faults
from app.operations.inputs.feeder_facts import feeder_facts, watts_warnings
from app.operations.inputs.outdated import check_withdrawn, withdraw_outdated
from app.operations.inputs.switching import Models
from app.operations.paging import BY_TIME, PageRequest
from app.operations.publications import overlapping
from app.schemas.common import Page
from app.schemas.forecasts import (
    SOURCE_FIELDS,
    AutomaticLoads,
    ForecastReceipt,
    IntervalForecast,
    IntervalLoads,
    Load,
    Provenance,
    StoredForecast,
    load_figures,
)
from app.store.forecasting import Learning
from app.store.tables import Feeder, Forecast, NetworkUpload, Publication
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
        is_new = interval.start not in stored
        if (
            _merge(forecast_to_fill(session, feeder, stored, interval.start, now), interval)
            or is_new
        ):
            stored[interval.start].posted_at = now
            changed.append(interval.start)
    if changed:
        note_change_at(session, feeder, now, changed)
        check_withdrawn(session, feeder, set(changed), now)
    if new_bands := {at for at in changed if stored[at].source_error_pu != bands_before.get(at)}:
        withdraw_outdated(session, feeder, now, new_bands)
    # The rest will be forecast once they are near enough.
    is_filled_in = feeder.forecasts_itself and session.scalar(
        select(Learning.history_digest).where(Learning.feeder_id == feeder.id)
    )
    models = Models(session, feeder, min(starts))
    incomplete = [
        start
        for start in starts
        if (lacking := customer_ids - stored[start].loads.keys())
        and lacking != models.over(Span(start, stored[start].end)).away(lacking)
    ]
    return ForecastReceipt(
        intervals=len(intervals),
        start=min(starts),
        end=max(starts) + feeder.interval,
        incomplete=[] if is_filled_in else sorted(incomplete),
        warnings=warnings,
    )


def forecasts_at(
    session: Session, feeder: Feeder, starts: Sequence[datetime]
) -> dict[datetime, Forecast]:
    query = select(Forecast).where(Forecast.feeder_id == feeder.id, Forecast.start.in_(starts))
    return {forecast.start: forecast for forecast in session.scalars(query)}


def forecast_to_fill(
    session: Session,
    feeder: Feeder,
    stored: dict[datetime, Forecast],
    start: datetime,
    now: datetime,
) -> Forecast:
    """The interval's row among `stored`, which gets an empty one if it has none."""
    if start not in stored:
        stored[start] = Forecast(feeder_id=feeder.id, start=start)
        session.add(stored[start])
    row, end = stored[start], start + feeder.interval
    if row.end != end:  # new, or from before a change of the interval's length
        row.end, row.posted_at, row.loads, row.automatic = end, now, {}, None
        row.source_pu = row.source_error_pu = None
        row.learnt_source_pu = row.learnt_source_error_pu = None
    return row


def source_figures(forecast: Forecast, upload: NetworkUpload) -> dict[str, float]:
    """Those of `SOURCE_FIELDS` that take the settings' place. Each that is posted wins.

    A learnt band goes with the learnt voltage, and is never narrower than the setting.
    """
    figures = {name: getattr(forecast, name) for name in SOURCE_FIELDS}
    learnt_error_pu = None if upload.has_own_source else forecast.learnt_source_error_pu
    if forecast.source_pu is None and learnt_error_pu is not None:
        figures["source_pu"] = forecast.learnt_source_pu
        if forecast.source_error_pu is None:
            least_pu = upload.settings.get("source_error_pu", 0.0)
            figures["source_error_pu"] = max(learnt_error_pu, least_pu)
    return {name: figure for name, figure in figures.items() if figure is not None}


def forget_automatic_forecasts(session: Session, feeder: Feeder, now: datetime) -> None:
    """Of the intervals that have yet to end. What is published stays. The feeder must be locked."""
    ahead = overlapping(feeder.id, Span(now, LATEST), withdrawn_too=True)
    published = set(session.scalars(select(Publication.start).where(ahead)))
    for row in session.scalars(
        select(Forecast).where(Forecast.feeder_id == feeder.id, Forecast.end > now)
    ).all():
        ours = AutomaticLoads.of(row.automatic).customers
        row.loads = {name: load for name, load in row.loads.items() if name not in ours}
        row.automatic = row.learnt_source_pu = row.learnt_source_error_pu = None
        # An empty row stays beside a design, as it keeps the interval's length from changing.
        has_source = any(getattr(row, name) is not None for name in SOURCE_FIELDS)
        if not (row.loads or has_source or row.start in published):
            session.delete(row)


def list_forecasts(
    session: Session, feeder: Feeder, span: Span, page: PageRequest, customer_id: str | None = None
) -> Page[StoredForecast]:
    if customer_id is not None:
        find_customer(session, LOCAL_OPERATOR, feeder.id, customer_id)
    query = select(Forecast).where(
        Forecast.feeder_id == feeder.id, Forecast.end > span.start, Forecast.start < span.end
    )
    if after := page.after(BY_TIME):
        query = query.where(Forecast.start > after)
    found = session.scalars(query.order_by(Forecast.start).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row.start)
    models = Models(session, feeder, span.start - feeder.interval)
    described = [_describe(row, models.at(row.start), customer_id) for row in rows]
    return Page(items=described, next=cursor)


def _describe(row: Forecast, upload: NetworkUpload, only: str | None) -> StoredForecast:
    automatic, source = AutomaticLoads.of(row.automatic), source_figures(row, upload)
    loads = {name: load for name, load in row.loads.items() if only in (None, name)}
    provenance = dict.fromkeys(loads, Provenance(origin="posted"))
    for name in loads.keys() & automatic.customers.keys():
        origin, low_kw, high_kw = automatic.customers[name]
        provenance[name] = Provenance(origin=origin, low_kw=low_kw, high_kw=high_kw)
    otherwise: Literal["readings", "setting"] = "readings" if "source_pu" in source else "setting"
    return StoredForecast(
        start=row.start,
        end=row.end,
        source_pu=source.get("source_pu"),
        source_error_pu=source.get("source_error_pu"),
        source_origin="posted" if row.source_pu else otherwise,
        posted_at=row.posted_at,
        customers=[Load(id=name, **load) for name, load in loads.items()],
        provenance=provenance,
        history_until=automatic.history_until,
    )


def _merge(row: Forecast, interval: IntervalLoads) -> bool:
    """Lay the new figures over the stored ones, and say whether anything changed."""
    before = (row.source_pu, row.source_error_pu, row.loads, row.automatic)
    for name, value in interval.source.items():
        setattr(row, name, value)
    row.loads = row.loads | interval.loads
    if row.automatic:
        ours = row.automatic["customers"]
        left = {name: each for name, each in ours.items() if name not in interval.loads}
        row.automatic = row.automatic | {"customers": left} if left else None
    return before != (row.source_pu, row.source_error_pu, row.loads, row.automatic)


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
