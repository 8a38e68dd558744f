"""In-band registration. It tells the operator of a device, and by itself grants nothing."""

from datetime import datetime

from fastapi import HTTPException
from sqlalchemy import exists, func, select
from sqlalchemy.orm import Session

from app.csip.devices import (
    IS_CONNECTED,
    Device,
    customers_of,
    devices_named,
    lock_device,
    lock_record,
    registrant_of,
)
from app.csip.identity import Client
from app.csip.mapping.identifiers import sfdi_of
from app.errors import ConflictError
from app.operations.access import find_feeder
from app.operations.audit import record_write
from app.store.csip import CsipDevice
from app.store.tables import Customer
from solver_core.errors import InputError, InputProblem

_POINT = "connectionPointId"
_LONGEST_POINT = 32


def register(session: Session, client: Client, lfdi: str, sfdi: int, now: datetime) -> None:
    if client.principal.aggregator is None and lfdi != client.lfdi:
        raise HTTPException(403, f"this certificate can register only its own LFDI, {client.lfdi}")
    if sfdi != sfdi_of(lfdi):
        raise InputError(
            InputProblem("sFDI", f"must be {sfdi_of(lfdi)}, to go with the LFDI {lfdi}")
        )
    record = lock_record(session, registrant_of(client), lfdi, now)
    if record.removed_at is None or devices_named(session, client, [lfdi]):
        raise ConflictError(InputProblem("lFDI", "is registered already"))
    record.registered_at, record.removed_at = now, None
    record_write(session, client.principal, "register_csip_device", None, lfdi, None, now)


def deregister(session: Session, client: Client, lfdi: str, now: datetime) -> None:
    """The record stays, with its events and their responses, until retention removes it."""
    device, record = lock_device(session, client, lfdi)
    if device.is_in_register:
        raise HTTPException(403, "the operator registered this device, and alone can remove it")
    record_write(session, client.principal, "remove_csip_device", record.feeder_id, lfdi, None, now)
    record.removed_at = now
    record.connection_point_id = record.feeder_id = record.customer_id = None


def connection_point_of(device: Device) -> str | None:
    """The register's, where CSIP-AUS can carry it, or else what the client said."""
    known = device.site.customer.connection_point_id if device.site else None
    if known and len(known) <= _LONGEST_POINT:
        return known
    return device.record.connection_point_id if device.record else None


def connect(session: Session, client: Client, lfdi: str, point: str, now: datetime) -> None:
    """A connection point's id is no secret, so a device's own word for it is only noted."""
    candidates = _customers_at(session, client, point) if client.principal.aggregator else []
    if len(candidates) == 1:  # the feeder's lock keeps two devices from taking one customer
        find_feeder(session, client.principal, candidates[0].feeder_id, lock=True)
    device, record = lock_device(session, client, lfdi)
    before = (record.connection_point_id, record.feeder_id, record.customer_id)
    if device.site and device.is_in_register:
        if (device.site.customer.connection_point_id or point).upper() != point.upper():
            raise InputError(
                InputProblem(_POINT, "is not the one that the operator has for this device")
            )
    elif client.principal.aggregator:
        customer = _free_customer(session, candidates, record)
        record.feeder_id, record.customer_id = customer.feeder_id, customer.id
        point = customer.connection_point_id or point
    record.connection_point_id = point
    if before != (point, record.feeder_id, record.customer_id):
        feeder_id = record.feeder_id or client.principal.feeder_id
        record_write(session, client.principal, "connect_csip_device", feeder_id, lfdi, None, now)


def _customers_at(session: Session, client: Client, point: str) -> list[Customer]:
    at_point = func.upper(Customer.connection_point_id) == point.upper()
    return list(session.scalars(select(Customer).where(customers_of(client.principal), at_point)))


def _free_customer(session: Session, candidates: list[Customer], record: CsipDevice) -> Customer:
    if not candidates:
        raise InputError(InputProblem(_POINT, "is not that of any customer of this aggregator"))
    if len(candidates) > 1:
        raise ConflictError(
            InputProblem(_POINT, "is shared by several customers: ask the operator")
        )
    (customer,) = candidates
    this_one = (Customer.feeder_id == customer.feeder_id, Customer.id == customer.id)
    taken = exists().where(*this_one, IS_CONNECTED, CsipDevice.id != record.id)
    if customer.lfdi or session.scalar(select(taken)):
        raise ConflictError(InputProblem(_POINT, "has another end device, and can have only one"))
    return customer
