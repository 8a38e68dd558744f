"""Envelopes."""

from app.api.guard import guarded_router
from app.api.parameters import At, Call, Paging, Window
from app.operations import envelopes
from app.operations.access import find_cohort_feeder, find_customer
from app.schemas.common import CustomerId, Page, Text
from app.schemas.envelopes import ServedCohortEnvelope, ServedEnvelope

router = guarded_router("Envelopes")


# A load's name may hold a slash, hence `:path`.
@router.get("/feeders/{feeder_id}/customers/{customer_id:path}/envelope")
def get_customer_envelope(
    call: Call, feeder_id: Text, customer_id: CustomerId, at: At = None
) -> ServedEnvelope:
    """What the customer may do at a time, by default now."""
    with call.reading() as session:
        feeder, customer = find_customer(session, call.principal, feeder_id, customer_id)
        return envelopes.customer_envelope(session, feeder, customer, at or call.now, call.now)


@router.get("/feeders/{feeder_id}/customers/{customer_id:path}/envelopes")
def list_customer_envelopes(
    call: Call, feeder_id: Text, customer_id: CustomerId, window: Window, page: Paging
) -> Page[ServedEnvelope]:
    """The schedule, without gaps. By default it runs from now to the feeder's horizon."""
    with call.reading() as session:
        feeder, customer = find_customer(session, call.principal, feeder_id, customer_id)
        span = window.span(call.now, feeder.horizon)
        return envelopes.customer_schedule(session, feeder, customer, span, page, call.now)


@router.get("/feeders/{feeder_id}/cohorts/{aggregator}/envelope")
def get_cohort_envelope(
    call: Call, feeder_id: Text, aggregator: Text, at: At = None
) -> ServedCohortEnvelope:
    """The set that an aggregator's coordinated customers share at a time, by default now."""
    with call.reading() as session:
        feeder = find_cohort_feeder(session, call.principal, feeder_id, aggregator)
        return envelopes.cohort_envelope(session, feeder, aggregator, at or call.now, call.now)
