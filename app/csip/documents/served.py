"""The documents of discovery, devices and mirrors, and the addresses that link them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any
from xml.sax.saxutils import escape

from envoy_schema.server.schema.csip_aus.connection_point import ConnectionPointResponse
from envoy_schema.server.schema.sep2 import end_device, metering_mirror, pub_sub
from envoy_schema.server.schema.sep2.der import DER, DERListResponse
from envoy_schema.server.schema.sep2.device_capability import DeviceCapabilityResponse
from envoy_schema.server.schema.sep2.identification import Link, ListLink
from envoy_schema.server.schema.sep2.time import TimeResponse
from envoy_schema.server.schema.sep2.types import ServiceKind, TimeQualityType

from app.csip.devices import Device
from app.csip.documents.writing import Markup
from app.csip.identity import Client
from app.csip.mapping.identifiers import sfdi_of
from app.store.csip import CsipMirror, CsipSubscription

ROOT = "/csip"
TIME = f"{ROOT}/tm"
DEVICES = f"{ROOT}/edev"
MIRRORS = f"{ROOT}/mup"

_LONGEST_DESCRIPTION = 32
_RESOURCE_DELETED = 4


def unix(moment: datetime) -> int:
    return int(moment.timestamp())


def counted(href: str, items: Sequence[object], total: int) -> dict[str, Any]:
    """The attributes of one page of a list."""
    return {"href": href, "all_": total, "results": len(items)}


def page_of(
    tag: str, href: str, items: Sequence[Markup], total: int, more_attributes: str = ""
) -> Markup:
    attributes = f'href="{href}" all="{total}" results="{len(items)}"{more_attributes}'
    return Markup(tag, attributes, "".join(map(str, items)))


def subscribable_by(client: Client) -> str:
    return ' subscribable="1"' if client.principal.aggregator else ""


def device_capability(client: Client, devices: int, mirrors: int) -> DeviceCapabilityResponse:
    return DeviceCapabilityResponse(
        href=f"{ROOT}/dcap",
        pollRate=client.settings.poll_capability_s,
        TimeLink=Link(href=TIME),
        EndDeviceListLink=ListLink(href=DEVICES, all_=devices),
        MirrorUsagePointListLink=ListLink(href=MIRRORS, all_=mirrors),
    )


def current_time(now: datetime) -> TimeResponse:
    """In UTC, with no local zone: one client may have devices in several."""
    return TimeResponse(
        href=TIME,
        currentTime=unix(now),
        dstEndTime=0,
        dstOffset=0,
        dstStartTime=0,
        quality=TimeQualityType.level_3_source,
        tzOffset=0,
    )


def device(client: Client, found: Device) -> Markup:
    href = f"{DEVICES}/{found.lfdi}"
    identity = (
        f"<lFDI>{found.lfdi}</lFDI><sFDI>{sfdi_of(found.lfdi)}</sFDI>"
        f"<changedTime>{unix(found.changed_at)}</changedTime>"
        f"<enabled>{str(found.enabled).lower()}</enabled>"
    )
    is_own = client.principal.aggregator and found.lfdi == client.lfdi
    subscriptions = f'<SubscriptionListLink href="{href}/sub"/>' if is_own else ""
    if found.is_aggregator:
        return Markup("EndDevice", f'href="{href}"', identity + subscriptions)
    category = f"<deviceCategory>{found.category}</deviceCategory>" if found.category else ""
    return Markup(
        "EndDevice",
        f'href="{href}"',
        f'<DERListLink href="{href}/der" all="1"/>{category}{identity}'
        f'<FunctionSetAssignmentsListLink href="{href}/fsa" all="1"/>'
        f"<postRate>{client.settings.post_rate_s}</postRate>"
        f'<RegistrationLink href="{href}/rg"/>{subscriptions}'
        f'<csipaus:ConnectionPointLink href="{href}/cp"/>',
    )


def device_list(client: Client, page: Sequence[Device], total: int) -> Markup:
    more = f' pollRate="{client.settings.poll_devices_s}"{subscribable_by(client)}'
    return page_of("EndDeviceList", DEVICES, [device(client, each) for each in page], total, more)


def registration(lfdi: str, registered_at: datetime, pin: int) -> end_device.RegistrationResponse:
    return end_device.RegistrationResponse(
        href=f"{DEVICES}/{lfdi}/rg", dateTimeRegistered=unix(registered_at), pIN=pin
    )


def connection_point(lfdi: str, connection_point_id: str) -> ConnectionPointResponse:
    return ConnectionPointResponse(href=f"{DEVICES}/{lfdi}/cp", id=connection_point_id)


def der(lfdi: str) -> DER:
    href = f"{DEVICES}/{lfdi}/der/1"
    return DER(
        href=href,
        DERCapabilityLink=Link(href=f"{href}/dercap"),
        DERSettingsLink=Link(href=f"{href}/derg"),
        DERStatusLink=Link(href=f"{href}/ders"),
    )


def der_list(client: Client, lfdi: str, items: list[DER]) -> DERListResponse:
    return DERListResponse(
        **counted(f"{DEVICES}/{lfdi}/der", items, 1),
        pollRate=client.settings.poll_ders_s,
        DER_=items,
    )


def mirror(client: Client, lfdi: str, stored: CsipMirror) -> metering_mirror.MirrorUsagePoint:
    return metering_mirror.MirrorUsagePoint(
        href=mirror_href(lfdi, stored),
        mRID=stored.mrid,
        description=stored.description and stored.description[:_LONGEST_DESCRIPTION],
        roleFlags=f"{stored.role_flags:04X}",
        serviceCategoryKind=ServiceKind.ELECTRICITY,
        status=1,
        deviceLFDI=lfdi,
        postRate=client.settings.post_rate_s,
    )


def mirror_href(lfdi: str, stored: CsipMirror) -> str:
    return f"{MIRRORS}/{lfdi}/{stored.mrid}"


def mirror_list(
    client: Client, items: list[metering_mirror.MirrorUsagePoint], total: int
) -> metering_mirror.MirrorUsagePointListResponse:
    return metering_mirror.MirrorUsagePointListResponse(
        **counted(MIRRORS, items, total),
        pollRate=client.settings.poll_mirrors_s,
        mirrorUsagePoints=items,
    )


def response_href(lfdi: str, mrid: str, status: int) -> str:
    return f"{DEVICES}/{lfdi}/rsp/{mrid}/{status}"


def control_response(lfdi: str, mrid: str, status: int, time: datetime) -> Markup:
    return Markup(
        "DERControlResponse",
        f'href="{response_href(lfdi, mrid, status)}"',
        f"<createdDateTime>{unix(time)}</createdDateTime><endDeviceLFDI>{lfdi}</endDeviceLFDI>"
        f"<status>{status}</status><subject>{mrid}</subject>",
    )


def subscription_href(client_lfdi: str, number: int) -> str:
    return f"{DEVICES}/{client_lfdi}/sub/{number}"


def subscription(stored: CsipSubscription) -> pub_sub.Subscription:
    return pub_sub.Subscription(
        href=subscription_href(stored.client_lfdi, stored.id),
        subscribedResource=stored.subscribed_resource,
        encoding=pub_sub.SubscriptionEncoding.XML,
        level=stored.level,
        limit=stored.list_limit,
        notificationURI=stored.notification_uri,
    )


def subscription_list(
    client: Client, page: Sequence[CsipSubscription], total: int
) -> pub_sub.SubscriptionListResponse:
    return pub_sub.SubscriptionListResponse(
        **counted(f"{DEVICES}/{client.lfdi}/sub", page, total),
        pollRate=client.settings.poll_devices_s,
        subscriptions=[subscription(each) for each in page],
    )


def notification(subscribed: str, subscription_uri: str, resource: Markup | None) -> Markup:
    """With no resource, it says that the subscription has ended because that has gone."""
    if resource is None:
        content, status = "", _RESOURCE_DELETED
    else:
        attributes = f'xsi:type="{resource.tag}" {resource.attributes}'
        content, status = str(Markup("Resource", attributes, resource.content)), 0
    return Markup(
        "Notification",
        "",
        f"<subscribedResource>{escape(subscribed)}</subscribedResource>{content}"
        f"<status>{status}</status><subscriptionURI>{subscription_uri}</subscriptionURI>",
    )
