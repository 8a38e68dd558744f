"""An aggregator's subscriptions. `notifications` keeps them informed."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime
from enum import StrEnum

from sqlalchemy import func, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session
from yarl import URL

from app.csip.devices import Device, devices_named
from app.csip.documents.received import Subscription
from app.csip.identity import Client
from app.errors import BusyError, not_found
from app.store.csip import CsipSubscription
from solver_core.errors import InputError, InputProblem

_XML = 0
_RESOURCE = re.compile(r"/csip/edev(?:/([0-9A-Fa-f]{40})/(.+))?")


class Topic(StrEnum):
    """What can be subscribed to. All but the first are the end of an address under a device."""

    DEVICES = "edev"
    ASSIGNMENTS = "fsa"
    PROGRAMS = "derp"
    CONTROLS = "derp/1/derc"
    DEFAULT = "derp/1/dderc"


def subscribe(
    session: Session, client: Client, new: Subscription, now: datetime
) -> tuple[CsipSubscription, bool]:
    """The subscription, and whether it is new. A second to the same resource renews the first.

    Either way it is notified at once, so no change is lost between the client's poll and this.
    """
    if new.encoding != _XML:
        raise InputError(InputProblem("encoding", "must be 0, for XML"))
    if new.condition:
        raise InputError(InputProblem("Condition", "is not supported"))
    if refusal := refusal_of(new.notificationURI, client.settings.notification_hosts):
        raise InputError(InputProblem("notificationURI", refusal))
    device, topic = _subject_of(session, client, new.subscribedResource)
    device_lfdi = device.lfdi if device else ""
    identity = {"client_lfdi": client.lfdi, "device_lfdi": device_lfdi, "topic": topic.value}
    earlier = session.scalar(select(CsipSubscription).filter_by(**identity).with_for_update())
    stored = earlier or CsipSubscription(**identity)
    stored.subscribed_resource = new.subscribedResource
    stored.notification_uri, stored.level = new.notificationURI, new.level
    stored.list_limit, stored.sent_digest, stored.due_at = new.limit, None, now
    stored.feeder_id = device.site.feeder_id if device and device.site else None
    session.add(stored)
    try:
        session.flush()
    except IntegrityError:  # another request has just made it, and trying again renews that
        raise BusyError from None
    return stored, earlier is None


def refusal_of(uri: str, listed_hosts: Collection[str]) -> str | None:
    """Why nothing may be sent there, if so. The URI is read by the parser of the HTTP client."""
    try:
        url = URL(uri)
        destination = (url.raw_host, url.port)
    except ValueError:
        return "is not a well-formed URL"
    if url.scheme != "https" or url.user is not None or url.password is not None:
        return "must start with https://, and have no user or password"
    listed = (URL(f"https://{host}") for host in listed_hosts)
    if destination not in ((each.raw_host, each.port) for each in listed):
        return "must be on a host and port that the operator has listed for this client"
    return None


def list_subscriptions(
    session: Session, client: Client, start: int, limit: int
) -> tuple[Sequence[CsipSubscription], int]:
    """A page, and how many there are."""
    own = CsipSubscription.client_lfdi == client.lfdi
    page = select(CsipSubscription).where(own).order_by(CsipSubscription.id)
    total = session.scalars(select(func.count()).where(own)).one()
    return session.scalars(page.offset(start).limit(limit)).all(), total


def find_subscription(session: Session, client: Client, number: int) -> CsipSubscription:
    stored = session.get(CsipSubscription, number)
    if stored is None or stored.client_lfdi != client.lfdi:
        raise not_found("subscription", str(number))
    return stored


def _subject_of(session: Session, client: Client, address: str) -> tuple[Device | None, Topic]:
    """The device that it is about, if any, and the topic."""
    path = re.sub(r"^https?://[^/]*|\?.*", "", address)
    if parts := _RESOURCE.fullmatch(path):
        if parts[1] is None:
            return None, Topic.DEVICES
        (device,) = devices_named(session, [(client, parts[1].upper())])
        if device and parts[2] in set(Topic) - {Topic.DEVICES}:
            return device, Topic(parts[2])
    message = "must be the address of a subscribable resource of this client"
    raise InputError(InputProblem("subscribedResource", message))
