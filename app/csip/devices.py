"""Which end devices a client has, and which customer each of them serves.

A device serves a customer in one of two ways. The operator puts its LFDI in the register. Or an
aggregator registers it, and connects it to a customer that the register already gives to that
aggregator. Nothing that a client says of itself is enough.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    FromClause,
    Select,
    String,
    and_,
    exists,
    extract,
    func,
    or_,
    select,
    union_all,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from app.csip.identity import Client
from app.errors import not_found
from app.operations.access import Principal, may_see_customer
from app.store.batches import Batched
from app.store.csip import IS_CONNECTED, IS_IN_REGISTER, IS_PRESENT, NO_AGGREGATOR, CsipDevice
from app.store.tables import ApiKey, Customer, Feeder, Json

Asked = Sequence[tuple[Client, str]]  # each client with the LFDI of a device

_CHANGED_IN_REGISTER = func.coalesce(
    Customer.enrolled_at, CsipDevice.registered_at, Feeder.created_at
)


class Site(NamedTuple):
    """A customer, with what its controls need of its feeder."""

    feeder_id: str
    id: str
    aggregator: str | None
    fallback_export_kw: float
    fallback_import_kw: float
    interval_minutes: int
    gate_closure_minutes: int
    ramp_s: int
    fallback_controls: bool

    @property
    def interval(self) -> timedelta:
        return timedelta(minutes=self.interval_minutes)

    @property
    def gate(self) -> timedelta:
        return timedelta(minutes=self.gate_closure_minutes)


class Device(NamedTuple):
    lfdi: str
    changed_at: datetime
    site: Site | None = None
    is_in_register: bool = False
    record_id: int | None = None  # one that is in the register has none until it is first needed
    category: str | None = None
    enabled: bool = True
    never_exports: bool = False
    declared_for: list[str] | None = None
    is_aggregator: bool = False  # an aggregator's own EndDevice, which only holds subscriptions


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
    return or_(
        and_(CsipDevice.aggregator == NO_AGGREGATOR, _has_in_register(client)),
        and_(_registered_by(client), ~_has_in_register(client)),
    )


def count_devices(session: Session, client: Client) -> int:
    return session.scalars(select(func.count()).select_from(_listed(client))).one()


def list_devices(
    session: Session, client: Client, start: int, limit: int, after_s: int | None = None
) -> list[Device]:
    """The last to have changed come first, and then the lowest SFDI, which the LFDI orders too."""
    listed = _listed(client).c
    changed_s = func.floor(extract("epoch", listed.changed_at))
    query = select(listed.lfdi, listed.changed_at).order_by(changed_s.desc(), listed.lfdi)
    if after_s is not None:
        query = query.where(changed_s > after_s)
    page = session.execute(query.offset(start).limit(limit)).all()
    found = devices_named(session, [(client, lfdi) for lfdi, _ in page])
    return [
        device or Device(lfdi, changed_at, is_aggregator=True)
        for (lfdi, changed_at), device in zip(page, found, strict=True)
        if device or lfdi == client.lfdi
    ]


def find_end_device(session: Session, client: Client, lfdi: str) -> Device:
    """Like `find_device`, but it may be an aggregator's own."""
    is_own = client.principal.aggregator and lfdi == client.lfdi
    if is_own and not any(devices_named(session, [(client, lfdi)])):
        key = session.get_one(ApiKey, client.principal.key_id)
        return Device(lfdi, key.created_at, is_aggregator=True)
    return find_device(session, client, lfdi)


def find_device(session: Session, client: Client, lfdi: str) -> Device:
    return _required(devices_named(session, [(client, lfdi)]), lfdi)


def devices_named(session: Session, asked: Asked) -> list[Device | None]:
    """None for one that is not its client's. The register outranks a registration."""
    found: list[Device | None] = []
    rows = _IN_REGISTER.fetch(session, [(lfdi,) for _, lfdi in asked])
    for (client, lfdi), row in zip(asked, rows, strict=True):
        is_theirs = row is not None and may_see_customer(client.principal, *row[:3])
        found.append(_device(lfdi, row, is_in_register=True) if row and is_theirs else None)
    others = [
        (place, client, lfdi)
        for place, (client, lfdi) in enumerate(asked)
        if found[place] is None and (client.principal.aggregator or lfdi == client.lfdi)
    ]
    rows = _REGISTERED.fetch(session, [(client.registrant, lfdi) for _, client, lfdi in others])
    for (place, client, lfdi), row in zip(others, rows, strict=True):
        scope = client.principal.feeder_id if client.principal.aggregator else None
        if row and (scope is None or row[-1] in (None, scope)):
            found[place] = _device(lfdi, row[:-1], is_in_register=False)
    return found


def lock_device(session: Session, client: Client, lfdi: str) -> tuple[Device, CsipDevice]:
    """The device as it is once locked, and its record. Lock a feeder before this, never after."""
    device = _required(lock_devices(session, [(client, lfdi)]), lfdi)
    return device, session.get_one(CsipDevice, device.record_id, populate_existing=True)


def lock_devices(session: Session, asked: Asked) -> list[Device | None]:
    """Each as it is once locked, and with a record."""
    locked: set[int] = set()
    while True:  # the register may change while this waits for a lock
        devices = devices_named(session, asked)
        present = [each for each in devices if each]
        if new := {each.lfdi: each.changed_at for each in present if each.record_id is None}:
            _add_records(session, NO_AGGREGATOR, new, removed_at=None)
            continue
        if not (ids := {each.record_id for each in present if each.record_id} - locked):
            return devices
        query = select(CsipDevice.id, CsipDevice.removed_at).where(CsipDevice.id.in_(ids))
        rows = session.execute(query.order_by(CsipDevice.id).with_for_update(key_share=True))
        # A device that once removed itself is back if the operator has put it in the register.
        admitted = {each.record_id for each in present if each.is_in_register}
        if back := [number for number, removed_at in rows if removed_at and number in admitted]:
            session.execute(update(CsipDevice).where(CsipDevice.id.in_(back)), {"removed_at": None})
        locked |= ids


def lock_record(session: Session, registrant: str, lfdi: str, now: datetime) -> CsipDevice:
    """A record that is new here counts as removed until its caller says otherwise."""
    _add_records(session, registrant, {lfdi: now}, removed_at=now)
    query = select(CsipDevice).filter_by(aggregator=registrant, lfdi=lfdi)
    return session.scalars(query.with_for_update(key_share=True)).one()


def _add_records(
    session: Session, registrant: str, times: dict[str, datetime], removed_at: datetime | None
) -> None:
    """Another request may get there first. One order keeps two from waiting for each other."""
    connection = session.connection()
    insert = (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(CsipDevice)
    common: Json = {"aggregator": registrant, "der_documents": {}, "removed_at": removed_at}
    rows = [common | {"lfdi": lfdi, "registered_at": at} for lfdi, at in sorted(times.items())]
    connection.execute(insert.on_conflict_do_nothing(), rows)


def _required(found: Sequence[Device | None], lfdi: str) -> Device:
    if found[0] is None:
        raise not_found("end device", lfdi)
    return found[0]


def _registered_by(client: Client) -> ColumnElement[bool]:
    principal = client.principal
    conditions = [CsipDevice.aggregator == client.registrant, CsipDevice.removed_at.is_(None)]
    if principal.aggregator is None:
        conditions.append(CsipDevice.lfdi == client.lfdi)
    elif principal.feeder_id is not None:
        on_feeder = CsipDevice.feeder_id == principal.feeder_id
        conditions.append(CsipDevice.feeder_id.is_(None) | on_feeder)
    return and_(*conditions)


def _has_in_register(client: Client, lfdi: Any = CsipDevice.lfdi) -> ColumnElement[bool]:
    return exists().where(customers_of(client.principal), Customer.lfdi == lfdi)


def _listed(client: Client) -> FromClause:
    """The `lfdi` and `changed_at` of each EndDevice in the client's list."""
    parts = [
        select(Customer.lfdi.label("lfdi"), _CHANGED_IN_REGISTER.label("changed_at"))
        .join_from(Customer, Feeder)
        .outerjoin(CsipDevice, IS_IN_REGISTER)
        .where(customers_of(client.principal), Customer.lfdi.is_not(None)),
        select(CsipDevice.lfdi, CsipDevice.registered_at).where(
            _registered_by(client), ~_has_in_register(client)
        ),
    ]
    if client.principal.aggregator:
        is_registered = exists().where(_registered_by(client), CsipDevice.lfdi == client.lfdi)
        own = select(ApiKey.lfdi, ApiKey.created_at).where(ApiKey.id == client.principal.key_id)
        parts.append(own.where(~is_registered, ~_has_in_register(client, client.lfdi)))
    return union_all(*parts).subquery()


def _device(lfdi: str, row: Sequence[Any], *, is_in_register: bool) -> Device:
    site = Site(*row[: len(_SITE)]) if row[0] is not None else None
    record_id, category, enabled, never_exports, declared_for, changed_at = row[len(_SITE) :]
    return Device(
        lfdi,
        changed_at,
        site,
        is_in_register,
        record_id,
        category,
        enabled is not False,
        bool(never_exports),
        declared_for,
    )


def _in_register(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    return (
        select(*_SITE, *_RECORD, _CHANGED_IN_REGISTER)
        .join_from(wanted, Customer, and_(Customer.lfdi == wanted.c.lfdi, IS_PRESENT))
        .join(Feeder, Feeder.id == Customer.feeder_id)
        .outerjoin(CsipDevice, IS_IN_REGISTER)
    )


def _registered(wanted: FromClause) -> Select[*tuple[Any, ...]]:
    its_record = and_(
        CsipDevice.aggregator == wanted.c.registrant,
        CsipDevice.lfdi == wanted.c.lfdi,
        CsipDevice.removed_at.is_(None),
    )
    return (
        select(*_SITE, *_RECORD, CsipDevice.registered_at, CsipDevice.feeder_id)
        .join_from(wanted, CsipDevice, its_record)
        .outerjoin(Customer, IS_CONNECTED)
        .outerjoin(Feeder, Feeder.id == Customer.feeder_id)
    )


_SITE: list[Any] = [
    getattr(Customer if hasattr(Customer, name) else Feeder, name) for name in Site._fields
]
_RECORD: list[Any] = [
    CsipDevice.id,
    CsipDevice.device_category,
    CsipDevice.enabled,
    CsipDevice.never_exports,
    CsipDevice.declared_for,
]
_IN_REGISTER = Batched(_in_register, lfdi=String())
_REGISTERED = Batched(_registered, registrant=String(), lfdi=String())
