"""Envelopes summed or projected, for people to look at."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import At, Call, Paging, Window
from app.operations.cohorts.sets import cohort_envelope
from app.operations.envelopes.fitting_fallbacks import fitting_fallbacks
from app.operations.envelopes.offers import page_of_offers
from app.schemas.common import CustomerId, Page, Text
from app.schemas.overviews import FittingFallbacks, Offer, Projection

router = guarded_router("Envelopes")

Member = Annotated[CustomerId | None, Query(description="The member whose `p` is on this axis")]
Unity = Annotated[bool, Query(description="Only the points where no member has reactive power")]


@router.get("/feeders/{feeder_id}/offers")
def list_offers(call: Call, feeder_id: Text, window: Window, page: Paging) -> Page[Offer]:
    """The feeder's totals in each interval, without gaps. By default from now to its horizon."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        span = window.span(call.now, feeder.horizon)
        return page_of_offers(session, feeder, span, page, call.now)


@router.get("/feeders/{feeder_id}/fitting-fallbacks")
def get_fitting_fallbacks(call: Call, feeder_id: Text) -> FittingFallbacks:
    """The fallbacks that would fit, where the designs from now on have no room for the present."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        return fitting_fallbacks(session, feeder, call.now)


@router.get("/feeders/{feeder_id}/cohorts/{aggregator}/projection")
def get_cohort_projection(
    call: Call,
    feeder_id: Text,
    aggregator: Text,
    at: At = None,
    x: Member = None,
    y: Member = None,
    unity_power_factor: Unity = False,
) -> Projection:
    """The cohort's total `(p, q)`, or with `x` and `y` what two members can reach together."""
    # Loaded only here, to keep the optimiser out of the API's start-up.
    from app.operations.cohorts.projections import project_cohort

    with call.reading_feeder(feeder_id) as (session, feeder):
        cohort = cohort_envelope(session, feeder, aggregator, at or call.now, call.now)
    return project_cohort(cohort, x, y, unity_power_factor=unity_power_factor)
