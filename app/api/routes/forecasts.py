"""Forecasts."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.api.table_uploads import TAKES_TABLES, UNLESS_TABLE, UploadedTable, storing_table
from app.operations.inputs import forecasts
from app.schemas.common import CustomerId, Page, Text
from app.schemas.forecasts import ForecastReceipt, NewForecast, StoredForecast
from app.tables.forecasts import read_forecasts

router = guarded_router("Forecasts")

OnlyCustomer = Annotated[CustomerId | None, Query(description="Give only this customer's load")]


@router.post("/feeders/{feeder_id}/forecasts", status_code=201, openapi_extra=TAKES_TABLES)
def post_forecasts(
    call: Call, feeder_id: Text, body: Annotated[NewForecast, UNLESS_TABLE], file: UploadedTable
) -> ForecastReceipt:
    """Takes JSON, or a table that is long (`start, customer, load_kw`) or wide."""
    if file:
        with storing_table(call, feeder_id, file, read_forecasts) as (session, feeder, table):
            return forecasts.store_forecasts(
                session, feeder, table.intervals, table.warnings, call.now
            )
    with call.changing_feeder(feeder_id) as (session, feeder):
        return forecasts.post_forecasts(session, feeder, body.intervals, call.now)


@router.get("/feeders/{feeder_id}/forecasts")
def list_forecasts(
    call: Call, feeder_id: Text, window: Window, page: Paging, customer: OnlyCustomer = None
) -> Page[StoredForecast]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return forecasts.list_forecasts(session, feeder, window.span(call.now), page, customer)
