"""Keeping a device's DERCapability, DERSettings and DERStatus, and declaring what they say."""

from datetime import datetime, timedelta
from enum import StrEnum

from envoy_schema.server.schema.sep2.der import DERCapability, DERSettings, DERStatus
from sqlalchemy.orm import Session

from app.csip.devices import Device, find_device, lock_device
from app.csip.documents.received import parse
from app.csip.documents.writing import to_xml
from app.csip.identity import Client
from app.csip.mapping.ratings import Rated, rated
from app.errors import ConflictError
from app.intervals import LATEST, Span, interval_at
from app.operations.access import find_feeder
from app.operations.audit import record_write
from app.operations.inputs.capabilities import declarations_over, declare_all
from app.schemas.customers import Capability, NewDeclaration
from app.store.csip import CsipDevice
from app.store.tables import Feeder, Json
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
    if part is Part.STATUS:
        feeder, (device, record) = None, lock_device(session, client, lfdi)
    else:
        feeder, device, record = _lock_feeder_and_device(session, client, lfdi)
    record.der_documents = record.der_documents | {part.value: to_xml(document).decode()}
    if part is not Part.STATUS:
        _take_ratings(session, client, feeder, device, record, now)


def has_undeclared_ratings(device: Device) -> bool:
    """They came before the device had its customer."""
    site, declared_for = device.site, device.declared_for
    return bool(site and declared_for is not None and declared_for != [site.feeder_id, site.id])


def declare_ratings(session: Session, client: Client, lfdi: str, now: datetime) -> None:
    feeder, device, record = _lock_feeder_and_device(session, client, lfdi)
    if has_undeclared_ratings(device):
        _take_ratings(session, client, feeder, device, record, now)


def _lock_feeder_and_device(
    session: Session, client: Client, lfdi: str
) -> tuple[Feeder | None, Device, CsipDevice]:
    site = find_device(session, client, lfdi).site
    feeder = find_feeder(session, client.principal, site.feeder_id, lock=True) if site else None
    device, record = lock_device(session, client, lfdi)
    if device.site and device.site.feeder_id != (feeder and feeder.id):
        raise ConflictError(InputProblem("", "the device has just been moved: send this again"))
    return feeder, device, record


def _take_ratings(
    session: Session,
    client: Client,
    feeder: Feeder | None,
    device: Device,
    record: CsipDevice,
    now: datetime,
) -> None:
    """They are checked even if there is no customer to declare them for yet."""
    figures, ignored_limits, record.never_exports = _rated(record)
    record.ignored_limits = " and ".join(ignored_limits) or None
    record.declared_for = []
    if feeder and device.site:
        _declare(session, client, feeder, device.site.id, record, figures, now)


def _rated(record: CsipDevice) -> Rated:
    ratings, settings = (
        record.der_documents.get(part) for part in (Part.CAPABILITY, Part.SETTINGS)
    )
    return rated(
        parse(ratings.encode(), DERCapability) if ratings else None,
        parse(settings.encode(), DERSettings) if settings else None,
    )


def _declare(
    session: Session,
    client: Client,
    feeder: Feeder,
    customer_id: str,
    record: CsipDevice,
    figures: Json,
    now: datetime,
) -> None:
    """From the present interval on. CSIP-AUS can't say `coordinated`, so that stays as it was."""
    record.declared_for = [feeder.id, customer_id]
    ahead = Span(interval_at(now, feeder.interval).start, LATEST)
    earlier = [
        (Span(max(each.valid_from, ahead.start), each.valid_until), each.capability)
        for each in declarations_over(session, feeder, ahead, [customer_id])
    ]
    unchanged = (span.end - span.start for span, said in earlier if figures.items() <= said.items())
    if sum(unchanged, timedelta()) == ahead.end - ahead.start:
        return  # clients repeat themselves, and each change has the feeder designed again
    new = NewDeclaration(valid_from=ahead.start, customers=[Capability(id=customer_id, **figures)])
    declare_all(session, client.principal, feeder, [new], now)
    record_write(
        session, client.principal, "declare_capabilities", feeder.id, record.lfdi, None, now
    )
