"""Keeping a device's DERCapability, DERSettings and DERStatus, and declaring what they say."""

from datetime import datetime, timedelta
from enum import StrEnum

from envoy_schema.server.schema.sep2.der import DERCapability, DERSettings, DERStatus
from sqlalchemy.orm import Session

from app.csip.devices import Device, Site, find_device, lock_device
from app.csip.documents.received import parse
from app.csip.documents.writing import to_xml
from app.csip.identity import Client
from app.csip.mapping.ratings import capability_of
from app.errors import ConflictError
from app.intervals import LATEST, Span, interval_at
from app.operations.access import find_feeder
from app.operations.audit import record_write
from app.operations.inputs.capabilities import declarations_over, declare_all
from app.schemas.customers import Capability, NewDeclaration
from app.store.csip import CsipDevice
from app.store.tables import Json
from solver_core.errors import InputProblem


class Part(StrEnum):
    CAPABILITY = "dercap"
    SETTINGS = "derg"
    STATUS = "ders"


MODELS: dict[Part, type[DERCapability | DERSettings | DERStatus]] = {
    Part.CAPABILITY: DERCapability,
    Part.SETTINGS: DERSettings,
    Part.STATUS: DERStatus,
}


def keep_part(
    session: Session,
    client: Client,
    lfdi: str,
    part: Part,
    document: DERCapability | DERSettings | DERStatus,
    now: datetime,
) -> None:
    lock = lock_device if part is Part.STATUS else _lock_feeder_and_device
    device, record = lock(session, client, lfdi)
    record.der_documents = record.der_documents | {part.value: to_xml(document).decode()}
    if part is not Part.STATUS:
        figures = _figures(record)  # checks them, even if there is no customer to declare for yet
        if device.site:
            _declare(session, client, device.site, record, figures, now)


def has_undeclared_ratings(device: Device) -> bool:
    """They came before the device had its customer."""
    return bool(
        device.site
        and device.record
        and device.record.der_documents.keys() & {Part.CAPABILITY, Part.SETTINGS}
        and device.record.declared_for != [device.site.feeder.id, device.site.customer.id]
    )


def declare_ratings(session: Session, client: Client, lfdi: str, now: datetime) -> None:
    device, record = _lock_feeder_and_device(session, client, lfdi)
    if device.site and has_undeclared_ratings(device):
        _declare(session, client, device.site, record, _figures(record), now)


def _lock_feeder_and_device(
    session: Session, client: Client, lfdi: str
) -> tuple[Device, CsipDevice]:
    site = find_device(session, client, lfdi).site
    feeder = find_feeder(session, client.principal, site.feeder.id, lock=True) if site else None
    device, record = lock_device(session, client, lfdi)
    if device.site and device.site.feeder is not feeder:
        raise ConflictError(InputProblem("", "the device has just been moved: send this again"))
    return device, record


def _figures(record: CsipDevice) -> Json:
    ratings, settings = (
        record.der_documents.get(part) for part in (Part.CAPABILITY, Part.SETTINGS)
    )
    return capability_of(
        parse(ratings.encode(), DERCapability) if ratings else None,
        parse(settings.encode(), DERSettings) if settings else None,
    )


def _declare(
    session: Session, client: Client, site: Site, record: CsipDevice, figures: Json, now: datetime
) -> None:
    """From the present interval on. CSIP-AUS can't say `coordinated`, so that stays as it was."""
    feeder, customer_id = site.feeder, site.customer.id
    record.declared_for = [feeder.id, customer_id]
    ahead = Span(interval_at(now, feeder.interval).start, LATEST)
    earlier = [
        (Span(max(each.valid_from, ahead.start), each.valid_until), each.capability)
        for each in declarations_over(session, feeder, ahead, [customer_id])
    ]
    unchanged = (span.end - span.start for span, said in earlier if figures.items() <= said.items())
    if sum(unchanged, timedelta()) == ahead.end - ahead.start:
        return  # clients repeat themselves, and each change has the feeder designed again
    periods = [(ahead, False), *((span, True) for span, said in earlier if said["coordinated"])]
    parts = [
        NewDeclaration(
            valid_from=start,
            valid_until=None if end == LATEST else end,
            customers=[Capability(id=customer_id, coordinated=coordinated, **figures)],
        )
        for (start, end), coordinated in periods
    ]
    declare_all(session, client.principal, feeder, parts, now)
    record_write(
        session, client.principal, "declare_capabilities", feeder.id, record.lfdi, None, now
    )
