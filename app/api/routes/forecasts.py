"""Forecasts."""

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.operations import forecasts
from app.schemas.common import Page, Text
from app.schemas.forecasts import ForecastReceipt, NewForecast, StoredForecast

router = guarded_router("Forecasts")


@router.post("/feeders/{feeder_id}/forecasts", status_code=201)
def post_forecasts(call: Call, feeder_id: Text, body: NewForecast) -> ForecastReceipt:
    with call.changing_feeder(feeder_id) as (session, feeder):
        return forecasts.post_forecasts(session, feeder, body.intervals, call.now)


@router.get("/feeders/{feeder_id}/forecasts")
def list_forecasts(
    call: Call, feeder_id: Text, window: Window, page: Paging
) -> Page[StoredForecast]:
    with call.reading_feeder(feeder_id) as (session, feeder):
        return forecasts.list_forecasts(session, feeder, window.span(call.now), page)
