"""In-band registration. It tells the operator of a device, and by itself grants nothing."""

from datetime import datetime

from fastapi import HTTPException
from sqlalchemy import ColumnElement, exists, func, select
from sqlalchemy.orm import Session

from app.csip.devices import Device, customers_of, devices_named, lock_device, lock_record
from app.csip.documents.received import EndDevice
from app.csip.identity import Client
from app.csip.mapping.identifiers import sfdi_of
from app.errors import ConflictError
from app.nmi import nmi_in, spellings_of
from app.operations.access import find_feeder
from app.operations.audit import record_write
from app.store.csip import IS_CONNECTED, CsipDevice, make_due
from app.store.tables import Customer
from solver_core.errors import InputError, InputProblem

_POINT = "connectionPointId"
_LONGEST_POINT = 32


def register(session: Session, client: Client, lfdi: str, new: EndDevice, now: datetime) -> None:
    if client.principal.aggregator is None and lfdi != client.lfdi:
        raise HTTPException(403, f"this certificate can register only its own LFDI, {client.lfdi}")
    if new.sFDI != sfdi_of(lfdi):
        raise InputError(
            InputProblem("sFDI", f"must be {sfdi_of(lfdi)}, to go with the LFDI {lfdi}")
        )
    is_own = client.principal.aggregator and lfdi == client.lfdi
    record = lock_record(session, client.registrant, lfdi, now)
    if record.removed_at is None or any(devices_named(session, [(client, lfdi)])) or is_own:
        raise ConflictError(InputProblem("lFDI", "is registered already"))
    record.registered_at, record.removed_at = now, None
    record.device_category, record.enabled = new.deviceCategory, new.enabled
    record_write(session, client.principal, "register_csip_device", None, lfdi, None, now)


def deregister(session: Session, client: Client, lfdi: str, now: datetime) -> None:
    """The record stays, with its events and their responses, until retention removes it."""
    device, record = lock_device(session, client, lfdi)
    if device.is_in_register:
        raise HTTPException(403, "the operator registered this device, and alone can remove it")
    record_write(session, client.principal, "remove_csip_device", record.feeder_id, lfdi, None, now)
    record.removed_at = now
    record.stated_point = record.connection_point_id = record.feeder_id = record.customer_id = None
    make_due(session, now, client.lfdi, lfdi)


def connection_point_of(session: Session, device: Device) -> str | None:
    """The client's own words, unless the register differs and CSIP-AUS can carry what it says."""
    record = session.get(CsipDevice, device.record_id) if device.record_id else None
    stated = record.stated_point or record.connection_point_id if record else None
    known = _registered_point(session, device)
    if not known or len(known) > _LONGEST_POINT or known.upper() in spellings_of(stated or ""):
        return stated
    return known


def connect(session: Session, client: Client, lfdi: str, point: str, now: datetime) -> None:
    """A connection point's id is no secret, so a device's own word for it is only noted."""
    candidates = _customers_at(session, client, point) if client.principal.aggregator else []
    if len(candidates) == 1:  # the feeder's lock keeps two devices from taking one customer
        find_feeder(session, client.principal, candidates[0].feeder_id, lock=True)
    device, record = lock_device(session, client, lfdi)
    before = (record.connection_point_id, record.feeder_id, record.customer_id)
    record.stated_point = point
    if client.principal.aggregator and not device.is_in_register:
        customer = _free_customer(session, candidates, record)
        record.feeder_id, record.customer_id = customer.feeder_id, customer.id
        point = customer.connection_point_id or point
    elif known := _registered_point(session, device):
        if known.upper() not in spellings_of(point):
            raise InputError(
                InputProblem(_POINT, "is not the one that the operator has for this device")
            )
    elif not nmi_in(point) and not session.scalar(select(exists().where(_is_at(point)))):
        message = "must be an NMI, with the right check digit or none, or an id in the register"
        raise InputError(InputProblem(_POINT, message))
    record.connection_point_id = point
    if before != (point, record.feeder_id, record.customer_id):
        feeder_id = record.feeder_id or client.principal.feeder_id
        record_write(session, client.principal, "connect_csip_device", feeder_id, lfdi, None, now)
        make_due(session, now, client.lfdi, lfdi)


def _registered_point(session: Session, device: Device) -> str | None:
    customer = device.site and session.get(Customer, (device.site.feeder_id, device.site.id))
    return customer.connection_point_id if customer else None


def _is_at(point: str) -> ColumnElement[bool]:
    return func.upper(Customer.connection_point_id).in_(spellings_of(point))


def _customers_at(session: Session, client: Client, point: str) -> list[Customer]:
    theirs = customers_of(client.principal)
    return list(session.scalars(select(Customer).where(theirs, _is_at(point))))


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
