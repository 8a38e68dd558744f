"""The operator's view of CSIP-AUS."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.csip import oversight
from app.operations.access import find_customer
from app.schemas.common import CustomerId, Page, Text
from app.schemas.csip import CsipControl, CsipDeviceState

router = guarded_router("CSIP-AUS")

Waiting = Annotated[bool | None, Query(description="Whether the device still lacks a customer")]


@router.get("/csip/devices")
def list_csip_devices(call: Call, page: Paging, waiting: Waiting = None) -> Page[CsipDeviceState]:
    """To admit a device that waits, put its `lfdi` in the register."""
    with call.reading() as session:
        return oversight.list_known_devices(session, waiting, page)


@router.get("/feeders/{feeder_id}/customers/{customer_id}/controls")
def list_csip_controls(
    call: Call, feeder_id: Text, customer_id: CustomerId, window: Window, page: Paging
) -> Page[CsipControl]:
    """The controls that the customer's device has been sent, with its responses."""
    with call.reading() as session:
        _, customer = find_customer(session, call.principal, feeder_id, customer_id)
        return oversight.list_issued_controls(session, customer, window.span(call.now), page)
