"""Readings at the meter, and what they show."""

from datetime import timedelta
from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, PastWindow
from app.api.table_uploads import TAKES_TABLES, UNLESS_TABLE, UploadedTable, storing_table
from app.intervals import interval_at
from app.operations.access import find_feeder
from app.operations.compliance import measurements
from app.schemas.common import CustomerId, Page, Text
from app.schemas.compliance import DEFAULT_TOLERANCE_KW, Compliance
from app.schemas.keys import Role
from app.schemas.measurements import NewReadings, ReadingsReceipt, StoredReading
from app.tables.measurements import read_measurements
from solver_core.formats.case import MAX_POWER_KW

router = guarded_router("Compliance")

Tolerance = Annotated[
    float, Query(ge=0, le=MAX_POWER_KW, description="Allowed on top of the forecast's own error")
]


@router.post("/feeders/{feeder_id}/measurements", status_code=201, openapi_extra=TAKES_TABLES)
def post_measurements(
    call: Call, feeder_id: Text, body: Annotated[NewReadings, UNLESS_TABLE], file: UploadedTable
) -> ReadingsReceipt:
    """Takes JSON, or a table with the columns `customer, start, end, site_kw`."""
    if file:
        with storing_table(call, feeder_id, file, read_measurements) as (session, feeder, table):
            receipt = measurements.store_readings(
                session, call.principal, feeder, table.readings, table.warnings, call.now
            )
    else:
        with call.writing() as session:
            feeder = find_feeder(session, call.principal, feeder_id)
            receipt = measurements.post_readings(
                session, call.principal, feeder, body.readings, call.now
            )
    # A fleet's readings would swamp the log, and each row names its sender already.
    if call.principal.role is not Role.OPERATOR and not receipt.replaced:
        call.leave_unaudited()
    return receipt


@router.get("/feeders/{feeder_id}/measurements")
def list_measurements(
    call: Call,
    feeder_id: Text,
    window: PastWindow,
    page: Paging,
    customer: CustomerId | None = None,
) -> Page[StoredReading]:
    """By start, and then by customer. By default, the last 24 hours."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.day_until(call.now)
        return measurements.list_readings(session, call.principal, feeder, span, page, customer)


@router.get("/feeders/{feeder_id}/compliance")
def get_compliance(
    call: Call,
    feeder_id: Text,
    window: PastWindow,
    page: Paging,
    tolerance_kw: Tolerance = DEFAULT_TOLERANCE_KW,
) -> Compliance:
    """Readings against what was in force. By default, the 24 hours before the present interval."""
    # Loaded only here, to keep the optimisers out of the API's start-up.
    from app.operations.compliance.reports import compliance_report

    with call.reading_feeder(feeder_id) as (session, feeder):
        return compliance_report(
            session,
            call.principal,
            feeder,
            window.day_until(interval_at(call.now, feeder.interval).start),
            page,
            tolerance_kw=tolerance_kw,
            kept_from=call.now - timedelta(days=call.service.settings.retention_days),
        )
