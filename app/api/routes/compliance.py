"""What the readings at the meter show."""

from datetime import timedelta
from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, PastWindow
from app.intervals import interval_at
from app.operations.access import find_customer
from app.operations.inputs.customers import load_customers
from app.schemas.common import CustomerId, Text
from app.schemas.compliance import DEFAULT_TOLERANCE_KW, Compliance
from app.schemas.energy import Energy
from solver_core.formats.case import MAX_POWER_KW

router = guarded_router("Compliance")

Tolerance = Annotated[
    float, Query(ge=0, le=MAX_POWER_KW, description="Allowed on top of the forecast's own error")
]

OneCustomer = Annotated[CustomerId | None, Query(description="Keeps to this customer")]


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


@router.get("/feeders/{feeder_id}/energy")
def get_energy(
    call: Call, feeder_id: Text, window: PastWindow, customer: OneCustomer = None
) -> Energy:
    """What was offered and used, and the time at the limit. By default, the last 24 hours."""
    # Loaded only here, to keep numpy out of the API's start-up.
    from app.operations.compliance.energy import energy_report

    with call.reading_feeder(feeder_id) as (session, feeder):
        if customer is None:
            customers = [*load_customers(session, feeder, call.principal).values()]
        else:
            _, one = find_customer(session, call.principal, feeder.id, customer)
            customers = [one]
        span = window.day_until(interval_at(call.now, feeder.interval).start)
        return energy_report(session, feeder, customers, span)
