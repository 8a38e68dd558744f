"""The operator's view of CSIP-AUS, and its settings."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging, Window
from app.csip import configuration, oversight
from app.operations.access import find_customer
from app.schemas.common import CustomerId, Lfdi, Page, Text
from app.schemas.csip import (
    CsipClientSettings,
    CsipControl,
    CsipDeviceState,
    CsipFeederSettings,
    CsipSettings,
    CsipSubscriptionState,
)
from app.store.csip import EVERY_CLIENT

router = guarded_router("CSIP-AUS")

Waiting = Annotated[bool | None, Query(description="Whether the device still lacks a customer")]
Failing = Annotated[bool | None, Query(description="Whether its last notification failed")]


@router.get("/csip/devices")
def list_csip_devices(call: Call, page: Paging, waiting: Waiting = None) -> Page[CsipDeviceState]:
    """To admit a device that waits, put its `lfdi` in the register."""
    with call.reading() as session:
        return oversight.list_known_devices(session, call.principal, waiting, page)


@router.get("/feeders/{feeder_id}/customers/{customer_id}/controls")
def list_csip_controls(
    call: Call, feeder_id: Text, customer_id: CustomerId, window: Window, page: Paging
) -> Page[CsipControl]:
    """The controls that the customer's device has been sent, with its responses."""
    with call.reading() as session:
        _, customer = find_customer(session, call.principal, feeder_id, customer_id)
        return oversight.list_issued_controls(session, customer, window.span(call.now), page)


@router.get("/csip/subscriptions")
def list_csip_subscriptions(
    call: Call, page: Paging, failing: Failing = None
) -> Page[CsipSubscriptionState]:
    with call.reading() as session:
        return oversight.list_all_subscriptions(session, call.principal, failing, page)


@router.get("/csip/settings")
def get_csip_settings(call: Call) -> CsipSettings:
    """Those of every client that has none of its own."""
    with call.reading() as session:
        return configuration.settings_for_all(session)


@router.patch("/csip/settings")
def change_csip_settings(call: Call, body: CsipSettings) -> CsipSettings:
    with call.writing() as session:
        configuration.change_settings(session, EVERY_CLIENT, body, call.now)
        return configuration.settings_for_all(session)


@router.get("/csip/clients/{lfdi}")
def get_csip_client(call: Call, lfdi: Lfdi) -> CsipClientSettings:
    """The settings that hold for the certificate with this LFDI."""
    with call.reading() as session:
        return configuration.settings_for(session, lfdi)


@router.patch("/csip/clients/{lfdi}")
def change_csip_client(call: Call, lfdi: Lfdi, body: CsipClientSettings) -> CsipClientSettings:
    with call.writing() as session:
        configuration.change_settings(session, lfdi, body, call.now)
        return configuration.settings_for(session, lfdi)


@router.delete("/csip/clients/{lfdi}", status_code=204)
def reset_csip_client(call: Call, lfdi: Lfdi) -> None:
    """Returns the certificate to the settings for all, with no block and no hosts."""
    with call.writing() as session:
        configuration.forget_settings(session, lfdi, call.now)


@router.get("/feeders/{feeder_id}/csip")
def get_csip_feeder_settings(call: Call, feeder_id: Text) -> CsipFeederSettings:
    with call.reading_feeder(feeder_id) as (_, feeder):
        return configuration.feeder_settings(feeder)


@router.patch("/feeders/{feeder_id}/csip")
def change_csip_feeder_settings(
    call: Call, feeder_id: Text, body: CsipFeederSettings
) -> CsipFeederSettings:
    """Controls that this changes are cancelled and issued again."""
    with call.changing_feeder(feeder_id) as (_, feeder):
        configuration.change_feeder_settings(feeder, body)
        return configuration.feeder_settings(feeder)
