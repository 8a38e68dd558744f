"""The documents that carry a device's limits: its one program, and that program's controls."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache

from envoy_schema.server.schema.sep2.event import EventStatusType

from app.csip.documents.served import DEVICES, TIME, page_of, subscribable_by, unix
from app.csip.documents.writing import Markup
from app.csip.events import Event, Program
from app.csip.identity import Client
from app.csip.mapping.identifiers import MridKind, mrid_of
from app.csip.mapping.limits import Limits, gradient_of, value_and_multiplier
from app.csip.schedule import Terms
from app.schemas.csip import CsipFeederSettings

_PRIMACY = 1  # a contracted service provider
_RECEIPT_AND_OUTCOME = "03"
_USUAL_RAMP_S = CsipFeederSettings().ramp_s


def assignments(client: Client, lfdi: str) -> Markup:
    return Markup(
        "FunctionSetAssignments",
        f'href="{DEVICES}/{lfdi}/fsa/1"',
        f'<DERProgramListLink href="{DEVICES}/{lfdi}/derp" all="1"/><TimeLink href="{TIME}"/>'
        f"<mRID>{mrid_of(MridKind.ASSIGNMENTS, lfdi, client.pen_digits)}</mRID>",
    )


def assignments_list(client: Client, lfdi: str, items: Sequence[Markup]) -> Markup:
    more = f' pollRate="{client.settings.poll_assignments_s}"{subscribable_by(client)}'
    return page_of("FunctionSetAssignmentsList", f"{DEVICES}/{lfdi}/fsa", items, 1, more)


def program_href(lfdi: str) -> str:
    return f"{DEVICES}/{lfdi}/derp/1"


def program(client: Client, lfdi: str, found: Program, now: datetime) -> Markup:
    """It counts the controls as they will be once the device asks for them."""
    href, total = program_href(lfdi), len(found.events) + len(found.missing)
    active = sum(each.is_active(now) for each in found.events if each not in found.outdated)
    active += sum(each.span.start <= now for each in found.missing)
    return Markup(
        "DERProgram",
        f'href="{href}"',
        f"<mRID>{mrid_of(MridKind.PROGRAM, lfdi, client.pen_digits)}</mRID>"
        "<description>Operating envelope</description>"
        f'<ActiveDERControlListLink href="{href}/actderc" all="{active}"/>'
        f'<DefaultDERControlLink href="{href}/dderc"/>'
        f'<DERControlListLink href="{href}/derc" all="{total}"/><primacy>{_PRIMACY}</primacy>',
    )


def program_list(client: Client, lfdi: str, items: Sequence[Markup], poll_rate_s: int) -> Markup:
    """Clients poll the controls at this list's rate."""
    more = f' pollRate="{poll_rate_s}"{subscribable_by(client)}'
    return page_of("DERProgramList", f"{DEVICES}/{lfdi}/derp", items, 1, more)


def default_control(client: Client, lfdi: str, terms: Terms) -> Markup:
    limits, ramp_s = terms.limits, terms.ramp_s or _USUAL_RAMP_S
    # A client may apply a default again only when its mRID has changed. One that has only limits
    # at the meter and the usual ramp keeps the mRID that release 0.1 gave it.
    identity = f"{lfdi} {limits.site_export_w} {limits.site_import_w}"
    if limits != Limits(limits.site_export_w, limits.site_import_w) or ramp_s != _USUAL_RAMP_S:
        identity += f" {limits.export_w} {limits.import_w} {limits.disconnect} {ramp_s}"
    return Markup(
        "DefaultDERControl",
        f'href="{program_href(lfdi)}/dderc"{subscribable_by(client)}',
        f"<mRID>{mrid_of(MridKind.DEFAULT_CONTROL, identity, client.pen_digits)}</mRID>"
        f"{_control_base(limits, ramp_s)}<setGradW>{gradient_of(ramp_s)}</setGradW>",
    )


def control(lfdi: str, event: Event, now: datetime) -> Markup:
    start_s, end_s = map(unix, event.span)
    limits, ramp_s, randomize_s, _ = event.terms
    status, since = _status(event, now)
    return Markup(
        "DERControl",
        f'href="{program_href(lfdi)}/derc/{event.mrid}" replyTo="{DEVICES}/{lfdi}/rsp" '
        f'responseRequired="{_RECEIPT_AND_OUTCOME}"',
        f"<mRID>{event.mrid}</mRID><creationTime>{unix(event.created_at)}</creationTime>"
        f"<EventStatus><currentStatus>{status.value}</currentStatus>"
        f"<dateTime>{unix(min(since, now))}</dateTime>"
        "<potentiallySuperseded>false</potentiallySuperseded></EventStatus>"
        f"<interval><duration>{end_s - start_s}</duration><start>{start_s}</start></interval>"
        + (f"<randomizeStart>{randomize_s}</randomizeStart>" if randomize_s else "")
        + _control_base(limits, ramp_s),
    )


def control_list(
    client: Client, lfdi: str, page: Sequence[Event], total: int, now: datetime
) -> Markup:
    href, items = f"{program_href(lfdi)}/derc", [control(lfdi, each, now) for each in page]
    return page_of("DERControlList", href, items, total, subscribable_by(client))


def active_control_list(lfdi: str, page: Sequence[Event], total: int, now: datetime) -> Markup:
    href, items = f"{program_href(lfdi)}/actderc", [control(lfdi, each, now) for each in page]
    return page_of("DERControlList", href, items, total)


def _status(event: Event, now: datetime) -> tuple[EventStatusType, datetime]:
    if event.cancelled_at:
        ended = EventStatusType.Superseded if event.superseded else EventStatusType.Cancelled
        return ended, event.cancelled_at
    if event.is_active(now):
        return EventStatusType.Active, max(event.span.start, event.created_at)
    return EventStatusType.Scheduled, event.created_at


@lru_cache(maxsize=4096)
def _control_base(limits: Limits, ramp_s: int | None) -> str:
    """It always says whether to connect, as a device may stay disconnected until it is told.

    A control with no ramp is one of release 0.1, and stays as it was issued.
    """
    connected = str(not limits.disconnect).lower()
    modes = (
        f"<opModConnect>{connected}</opModConnect><opModEnergize>{connected}</opModEnergize>"
        f"<rampTms>{100 * ramp_s}</rampTms>"
        if ramp_s
        else ""
    )
    for name, watts in (
        ("opModImpLimW", limits.site_import_w),
        ("opModExpLimW", limits.site_export_w),
        ("opModGenLimW", limits.export_w),
        ("opModLoadLimW", limits.import_w),
    ):
        if watts is not None:
            value, multiplier = value_and_multiplier(watts)
            power = f"<multiplier>{multiplier}</multiplier><value>{value}</value>"
            modes += f"<csipaus:{name}>{power}</csipaus:{name}>"
    return f"<DERControlBase>{modes}</DERControlBase>"
