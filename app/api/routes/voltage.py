"""Measured voltage."""

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, PastWindow
from app.operations.forecasting import findings
from app.operations.inputs import transformer_readings
from app.schemas.common import Page, Text
from app.schemas.voltage import (
    NewTransformerReadings,
    SourceEstimate,
    TransformerReceipt,
    TransformerVoltage,
    VoltageMismatch,
)

router = guarded_router("Voltage")


@router.post("/feeders/{feeder_id}/transformer-readings", status_code=201)
def post_transformer_readings(
    call: Call, feeder_id: Text, body: NewTransformerReadings
) -> TransformerReceipt:
    """Voltages at the transformer. Those at customers' meters go with their measurements."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        return transformer_readings.post_transformer_readings(
            session, feeder, body.readings, call.now
        )


@router.get("/feeders/{feeder_id}/transformer-readings")
def list_transformer_readings(
    call: Call, feeder_id: Text, window: PastWindow, page: Paging
) -> Page[TransformerVoltage]:
    """By default, the last 24 hours."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.day_until(call.now)
        return transformer_readings.list_transformer_readings(session, feeder, span, page)


@router.get("/feeders/{feeder_id}/source-estimates")
def list_source_estimates(
    call: Call, feeder_id: Text, window: PastWindow, page: Paging
) -> Page[SourceEstimate]:
    """For the last 28 days of readings, as of the last refresh. By default, the last 24 hours."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return findings.list_source_estimates(session, feeder, window.day_until(call.now), page)


@router.get("/feeders/{feeder_id}/voltage-mismatches")
def list_voltage_mismatches(call: Call, feeder_id: Text) -> Page[VoltageMismatch]:
    """Everyone behind the alert `voltage_mismatch`."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return findings.list_mismatches(session, feeder)
