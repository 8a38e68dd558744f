"""Which end devices a client has, and which customer each of them serves.

A device serves a customer in one of two ways. The operator puts its LFDI in the register. Or an
aggregator registers it, and connects it to a customer that the register already gives to that
aggregator. Nothing that a client says of itself is enough.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Subquery, and_, exists, func, or_, select, union
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.csip.identity import Client
from app.errors import not_found
from app.operations.access import Principal
from app.store.csip import NO_AGGREGATOR, CsipDevice
from app.store.tables import Customer, Feeder

IS_PRESENT = Customer.position.is_not(None)
# Joins of `CsipDevice` to `Customer`. The second lapses as soon as the register disagrees.
IS_IN_REGISTER = and_(CsipDevice.aggregator == NO_AGGREGATOR, CsipDevice.lfdi == Customer.lfdi)
IS_CONNECTED = and_(
    CsipDevice.feeder_id == Customer.feeder_id,
    CsipDevice.customer_id == Customer.id,
    CsipDevice.aggregator == Customer.aggregator,
    CsipDevice.connection_point_id == Customer.connection_point_id,
    Customer.lfdi.is_(None),
    IS_PRESENT,
)


@dataclass(frozen=True)
class Site:
    feeder: Feeder
    customer: Customer


@dataclass(frozen=True)
class Device:
    lfdi: str
    site: Site | None
    record: CsipDevice | None  # one that is in the register has none until it is first needed
    registered_at: datetime

    @property
    def is_in_register(self) -> bool:
        return self.site is not None and self.site.customer.lfdi == self.lfdi


def customers_of(principal: Principal) -> ColumnElement[bool]:
    """A filter on `Customer`, like `access.visible_customers` but over all feeders."""
    if principal.aggregator is None:
        own = (Customer.feeder_id == principal.feeder_id, Customer.id == principal.customer_id)
        return and_(IS_PRESENT, *own)
    on_feeder = [Customer.feeder_id == principal.feeder_id] if principal.feeder_id else []
    return and_(IS_PRESENT, Customer.aggregator == principal.aggregator, *on_feeder)


def records_of(client: Client) -> ColumnElement[bool]:
    """A filter on `CsipDevice`: those of the devices that the client has."""
    if client.principal.aggregator is None:
        return _registered_by(client)
    in_register = exists().where(customers_of(client.principal), Customer.lfdi == CsipDevice.lfdi)
    return or_(
        and_(CsipDevice.aggregator == NO_AGGREGATOR, in_register),
        and_(_registered_by(client), ~in_register),
    )


def count_devices(session: Session, client: Client) -> int:
    return session.scalars(select(func.count()).select_from(_lfdis_of(client))).one()


def list_devices(session: Session, client: Client, start: int, limit: int) -> list[Device]:
    lfdis = _lfdis_of(client).c.lfdi
    page = session.scalars(select(lfdis).order_by(lfdis).offset(start).limit(limit)).all()
    return devices_named(session, client, page)


def find_device(session: Session, client: Client, lfdi: str) -> Device:
    if not (found := devices_named(session, client, [lfdi])):
        raise not_found("end device", lfdi)
    return found[0]


def lock_device(session: Session, client: Client, lfdi: str) -> tuple[Device, CsipDevice]:
    """The device as it is once locked, and its record. Lock a feeder before this, never after."""
    device = find_device(session, client, lfdi)
    registrant = NO_AGGREGATOR if device.is_in_register else registrant_of(client)
    record = lock_record(session, registrant, lfdi, device.registered_at)
    session.expire_all()
    device = find_device(session, client, lfdi)
    if device.record is not record:  # the register changed while this waited for the lock
        return lock_device(session, client, lfdi)
    record.removed_at = None
    return device, record


def lock_record(session: Session, registrant: str, lfdi: str, now: datetime) -> CsipDevice:
    """A record that is new here counts as removed until its caller says otherwise."""
    query = select(CsipDevice).filter_by(aggregator=registrant, lfdi=lfdi)
    query = query.with_for_update(key_share=True).execution_options(populate_existing=True)
    if (record := session.scalar(query)) is not None:
        return record
    new = CsipDevice(
        aggregator=registrant, lfdi=lfdi, der_documents={}, registered_at=now, removed_at=now
    )
    with suppress(IntegrityError), session.begin_nested():  # another request may get there first
        session.add(new)
    return session.scalars(query).one()


def registrant_of(client: Client) -> str:
    return client.principal.aggregator or NO_AGGREGATOR


def devices_named(session: Session, client: Client, lfdis: Sequence[str]) -> list[Device]:
    """Those that are the client's, in the order given. The register outranks a registration."""
    in_register = session.execute(
        select(Customer, Feeder, CsipDevice)
        .join_from(Customer, Feeder)
        .outerjoin(CsipDevice, IS_IN_REGISTER)
        .where(customers_of(client.principal), Customer.lfdi.in_(lfdis))
    )
    found: dict[str, Device] = {}
    for customer, feeder, record in in_register:
        since = record.registered_at if record else feeder.created_at
        found[str(customer.lfdi)] = Device(
            str(customer.lfdi), Site(feeder, customer), record, since
        )
    if others := [lfdi for lfdi in lfdis if lfdi not in found]:
        for record, customer, feeder in session.execute(
            select(CsipDevice, Customer, Feeder)
            .outerjoin_from(CsipDevice, Customer, IS_CONNECTED)
            .outerjoin(Feeder, Feeder.id == Customer.feeder_id)
            .where(_registered_by(client), CsipDevice.lfdi.in_(others))
        ):
            site = Site(feeder, customer) if customer else None
            found[record.lfdi] = Device(record.lfdi, site, record, record.registered_at)
    return [found[lfdi] for lfdi in lfdis if lfdi in found]


def _registered_by(client: Client) -> ColumnElement[bool]:
    principal = client.principal
    conditions = [CsipDevice.aggregator == registrant_of(client), CsipDevice.removed_at.is_(None)]
    if principal.aggregator is None:
        conditions.append(CsipDevice.lfdi == client.lfdi)
    elif principal.feeder_id is not None:
        on_feeder = CsipDevice.feeder_id == principal.feeder_id
        conditions.append(CsipDevice.feeder_id.is_(None) | on_feeder)
    return and_(*conditions)


def _lfdis_of(client: Client) -> Subquery:
    return union(
        select(Customer.lfdi).where(customers_of(client.principal), Customer.lfdi.is_not(None)),
        select(CsipDevice.lfdi).where(_registered_by(client)),
    ).subquery()
