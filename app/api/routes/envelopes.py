"""Schedules, and many envelopes at once."""

from typing import Annotated, Literal

from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse

from app.api.documents import NOT_MODIFIED, tagged
from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.operations.access import find_customer
from app.operations.envelopes.export import envelopes_as_csv
from app.operations.envelopes.schedules import page_of_envelopes
from app.operations.inputs.customers import load_customers
from app.schemas.common import CustomerId, Page, Text
from app.schemas.envelopes import ServedEnvelope
from app.tables.writing import CSV_MEDIA_TYPE

router = guarded_router("Envelopes")


@router.get(
    "/feeders/{feeder_id}/customers/{customer_id:path}/envelopes",
    response_model=Page[ServedEnvelope],
    responses=NOT_MODIFIED,
)
def list_customer_envelopes(
    request: Request,
    call: Call,
    feeder_id: Text,
    customer_id: CustomerId,
    window: Window,
    page: Paging,
) -> Response:
    """The schedule, without gaps. By default it runs from now to the feeder's horizon."""
    with call.reading() as session:
        feeder, customer = find_customer(session, call.principal, feeder_id, customer_id)
        span = window.span(call.now, feeder.horizon)
        found = page_of_envelopes(session, call.principal, feeder, [customer], span, page, call.now)
    return tagged(request, found)


@router.get(
    "/feeders/{feeder_id}/envelopes",
    response_model=Page[ServedEnvelope],
    responses={200: {"content": {CSV_MEDIA_TYPE: {}}}, **NOT_MODIFIED},
)
def list_envelopes(
    request: Request,
    call: Call,
    feeder_id: Text,
    window: Window,
    page: Paging,
    form: Annotated[
        Literal["json", "csv"] | None, Query(alias="format", description="Overrules `Accept`")
    ] = None,
) -> Response:
    """Every customer's schedule, by time and then by id. CSV has no polygons, and is not paged."""
    with call.reading_feeder(feeder_id) as (session, feeder):
        customers = list(load_customers(session, feeder, call.principal).values())
        span = window.span(call.now, feeder.horizon)
        if form == "json" or not (form or CSV_MEDIA_TYPE in request.headers.get("accept", "")):
            return tagged(
                request,
                page_of_envelopes(session, call.principal, feeder, customers, span, page, call.now),
            )
    text = envelopes_as_csv(
        call.service.database, call.principal, feeder, customers, span, call.now
    )
    headers = {"Content-Disposition": 'attachment; filename="envelopes.csv"'}
    return StreamingResponse(text, headers=headers, media_type=CSV_MEDIA_TYPE)
