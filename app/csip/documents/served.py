"""The documents of discovery, devices and mirrors, and the addresses that link them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from envoy_schema.server.schema.csip_aus.connection_point import (
    ConnectionPointLink,
    ConnectionPointResponse,
)
from envoy_schema.server.schema.sep2 import end_device, metering_mirror
from envoy_schema.server.schema.sep2.der import DER, DERListResponse
from envoy_schema.server.schema.sep2.device_capability import DeviceCapabilityResponse
from envoy_schema.server.schema.sep2.identification import Link, ListLink
from envoy_schema.server.schema.sep2.time import TimeResponse
from envoy_schema.server.schema.sep2.types import ServiceKind, TimeQualityType

from app.csip.mapping.identifiers import sfdi_of
from app.store.csip import CsipMirror

ROOT = "/csip"
TIME = f"{ROOT}/tm"
DEVICES = f"{ROOT}/edev"
MIRRORS = f"{ROOT}/mup"

SLOW_POLL_RATE_S = 300  # for all but the programs and their controls
POST_RATE_S = 300
_LONGEST_DESCRIPTION = 32


def unix(moment: datetime) -> int:
    return int(moment.timestamp())


def counted(href: str, items: Sequence[object], total: int) -> dict[str, Any]:
    """The attributes of one page of a list."""
    return {"href": href, "all_": total, "results": len(items)}


def device_capability(devices: int, mirrors: int) -> DeviceCapabilityResponse:
    return DeviceCapabilityResponse(
        href=f"{ROOT}/dcap",
        pollRate=SLOW_POLL_RATE_S,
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


def device(lfdi: str, registered_at: datetime) -> end_device.EndDeviceResponse:
    href = f"{DEVICES}/{lfdi}"
    return end_device.EndDeviceResponse(
        href=href,
        lFDI=lfdi,
        sFDI=sfdi_of(lfdi),
        changedTime=unix(registered_at),
        postRate=POST_RATE_S,
        DERListLink=ListLink(href=f"{href}/der", all_=1),
        FunctionSetAssignmentsListLink=ListLink(href=f"{href}/fsa", all_=1),
        RegistrationLink=Link(href=f"{href}/rg"),
        ConnectionPointLink=ConnectionPointLink(href=f"{href}/cp"),
    )


def device_list(
    items: list[end_device.EndDeviceResponse], total: int
) -> end_device.EndDeviceListResponse:
    return end_device.EndDeviceListResponse(
        **counted(DEVICES, items, total), pollRate=SLOW_POLL_RATE_S, EndDevice=items
    )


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


def der_list(lfdi: str, items: list[DER]) -> DERListResponse:
    return DERListResponse(
        **counted(f"{DEVICES}/{lfdi}/der", items, 1), pollRate=SLOW_POLL_RATE_S, DER_=items
    )


def mirror(lfdi: str, stored: CsipMirror) -> metering_mirror.MirrorUsagePoint:
    return metering_mirror.MirrorUsagePoint(
        href=mirror_href(lfdi, stored),
        mRID=stored.mrid,
        description=stored.description and stored.description[:_LONGEST_DESCRIPTION],
        roleFlags=f"{stored.role_flags:04X}",
        serviceCategoryKind=ServiceKind.ELECTRICITY,
        status=1,
        deviceLFDI=lfdi,
        postRate=POST_RATE_S,
    )


def mirror_href(lfdi: str, stored: CsipMirror) -> str:
    return f"{MIRRORS}/{lfdi}/{stored.mrid}"


def mirror_list(
    items: list[metering_mirror.MirrorUsagePoint], total: int
) -> metering_mirror.MirrorUsagePointListResponse:
    return metering_mirror.MirrorUsagePointListResponse(
        **counted(MIRRORS, items, total), pollRate=SLOW_POLL_RATE_S, mirrorUsagePoints=items
    )
