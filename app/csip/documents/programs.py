"""The documents that carry a device's limits: its one program, and that program's controls."""

from datetime import datetime

from envoy_schema.server.schema.sep2 import der
from envoy_schema.server.schema.sep2.der_control_types import ActivePower
from envoy_schema.server.schema.sep2.event import EventStatus, EventStatusType
from envoy_schema.server.schema.sep2.function_set_assignments import (
    FunctionSetAssignmentsListResponse,
    FunctionSetAssignmentsResponse,
)
from envoy_schema.server.schema.sep2.identification import Link, ListLink
from envoy_schema.server.schema.sep2.types import DateTimeIntervalType

from app.csip.documents.served import DEVICES, SLOW_POLL_RATE_S, TIME, counted, unix
from app.csip.events import is_active, limits_in
from app.csip.mapping.identifiers import MridKind, mrid_of
from app.csip.mapping.limits import Limits, value_and_multiplier
from app.store.csip import CsipEvent

_PRIMACY = 1  # a contracted service provider
_RECEIPT_AND_OUTCOME = "03"


def assignments(lfdi: str, enterprise_number: int) -> FunctionSetAssignmentsResponse:
    return FunctionSetAssignmentsResponse(
        href=f"{DEVICES}/{lfdi}/fsa/1",
        mRID=mrid_of(MridKind.ASSIGNMENTS, lfdi, enterprise_number),
        DERProgramListLink=ListLink(href=f"{DEVICES}/{lfdi}/derp", all_=1),
        TimeLink=Link(href=TIME),
    )


def assignments_list(
    lfdi: str, items: list[FunctionSetAssignmentsResponse]
) -> FunctionSetAssignmentsListResponse:
    return FunctionSetAssignmentsListResponse(
        **counted(f"{DEVICES}/{lfdi}/fsa", items, 1),
        pollRate=SLOW_POLL_RATE_S,
        FunctionSetAssignments=items,
    )


def program_href(lfdi: str) -> str:
    return f"{DEVICES}/{lfdi}/derp/1"


def program(
    lfdi: str, events: list[CsipEvent], enterprise_number: int, now: datetime
) -> der.DERProgramResponse:
    href, active = program_href(lfdi), sum(is_active(each, now) for each in events)
    return der.DERProgramResponse(
        href=href,
        mRID=mrid_of(MridKind.PROGRAM, lfdi, enterprise_number),
        description="Operating envelope",
        ActiveDERControlListLink=ListLink(href=f"{href}/actderc", all_=active),
        DefaultDERControlLink=Link(href=f"{href}/dderc"),
        DERControlListLink=ListLink(href=f"{href}/derc", all_=len(events)),
        primacy=_PRIMACY,
    )


def program_list(
    lfdi: str, items: list[der.DERProgramResponse], poll_rate_s: int
) -> der.DERProgramListResponse:
    """Clients poll the controls at this list's rate."""
    return der.DERProgramListResponse(
        **counted(f"{DEVICES}/{lfdi}/derp", items, 1), pollRate=poll_rate_s, DERProgram=items
    )


def default_control(lfdi: str, limits: Limits, enterprise_number: int) -> der.DefaultDERControl:
    # A client may apply a default again only when its mRID has changed.
    identity = f"{lfdi} {limits.site_export_w} {limits.site_import_w}"
    return der.DefaultDERControl(
        href=f"{program_href(lfdi)}/dderc",
        mRID=mrid_of(MridKind.DEFAULT_CONTROL, identity, enterprise_number),
        DERControlBase_=_control_base(limits),
    )


def control(lfdi: str, event: CsipEvent, now: datetime) -> der.DERControlResponse:
    duration_s = unix(event.end) - unix(event.start)
    return der.DERControlResponse(
        href=f"{program_href(lfdi)}/derc/{event.mrid}",
        replyTo=f"{DEVICES}/{lfdi}/rsp",
        responseRequired=_RECEIPT_AND_OUTCOME,
        mRID=event.mrid,
        creationTime=unix(event.created_at),
        EventStatus_=_status(event, now),
        interval=DateTimeIntervalType(duration=duration_s, start=unix(event.start)),
        DERControlBase_=_control_base(limits_in(event)),
    )


def control_list(
    href: str, items: list[der.DERControlResponse], total: int
) -> der.DERControlListResponse:
    return der.DERControlListResponse(**counted(href, items, total), DERControl=items)


def _status(event: CsipEvent, now: datetime) -> EventStatus:
    if event.cancelled_at:  # the 2023 schema refuses the status `superseded`
        status, since = EventStatusType.Cancelled, event.cancelled_at
    elif is_active(event, now):
        status, since = EventStatusType.Active, max(event.start, event.created_at)
    else:
        status, since = EventStatusType.Scheduled, event.created_at
    return EventStatus(
        currentStatus=status.value, dateTime=unix(min(since, now)), potentiallySuperseded=False
    )


def _control_base(limits: Limits) -> der.DERControlBase:
    return der.DERControlBase(
        opModExpLimW=_active_power(limits.site_export_w),
        opModImpLimW=_active_power(limits.site_import_w),
        opModGenLimW=_active_power(limits.export_w),
        opModLoadLimW=_active_power(limits.import_w),
    )


def _active_power(watts: int | None) -> ActivePower | None:
    if watts is None:
        return None
    value, multiplier = value_and_multiplier(watts)
    return ActivePower(multiplier=multiplier, value=value)
