"""A device's one program, its controls, and the responses to them."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Query, Response

from app.csip import events
from app.csip.ders import declare_ratings, has_undeclared_ratings
from app.csip.devices import find_device
from app.csip.documents import programs, received
from app.csip.documents.received import Mrid, parse
from app.csip.documents.served import unix
from app.csip.routes.exchange import Call, Paging, answer, csip_router, readable
from app.errors import BusyError, not_found
from app.schemas.common import Lfdi
from app.store.csip import CsipEvent
from solver_core.errors import InputError, InputProblem

router = csip_router("/edev/{lfdi}")

After = Annotated[int | None, Query(alias="a")]


@readable(router, "/derp/1/derc")
def list_controls(call: Call, lfdi: Lfdi, paging: Paging, after: After = None) -> Response:
    listed = _poll(call, lfdi)
    later = [each for each in listed if after is None or unix(each.start) > after]
    items = [programs.control(lfdi, each, call.now) for each in paging.of(later)]
    return answer(programs.control_list(f"{programs.program_href(lfdi)}/derc", items, len(listed)))


@readable(router, "/derp/1/actderc")
def list_active_controls(call: Call, lfdi: Lfdi, paging: Paging) -> Response:
    active = [each for each in _poll(call, lfdi) if events.is_active(each, call.now)]
    items = [programs.control(lfdi, each, call.now) for each in paging.of(active)]
    href = f"{programs.program_href(lfdi)}/actderc"
    return answer(programs.control_list(href, items, len(active)))


@readable(router, "/derp/1/derc/{mrid}")
def get_control(call: Call, lfdi: Lfdi, mrid: Mrid) -> Response:
    for event in _poll(call, lfdi):
        if event.mrid == mrid:
            return answer(programs.control(lfdi, event, call.now))
    raise not_found("current control", mrid)


@readable(router, "/derp/1/dderc")
def get_default_control(call: Call, lfdi: Lfdi) -> Response:
    with call.service.database.reading() as session:
        site = find_device(session, call.client, lfdi).site
        limits = events.default_limits(session, site, call.now)
    return answer(programs.default_control(lfdi, limits, call.service.settings.csip_pen))


@readable(router, "/derp")
def list_programs(call: Call, lfdi: Lfdi, paging: Paging) -> Response:
    program = programs.program(lfdi, _poll(call, lfdi), call.service.settings.csip_pen, call.now)
    with call.service.database.reading() as session:
        poll_rate_s = events.poll_rate_for(session, call.client)
    return answer(programs.program_list(lfdi, paging.of([program]), poll_rate_s))


@readable(router, "/derp/1")
def get_program(call: Call, lfdi: Lfdi) -> Response:
    pen = call.service.settings.csip_pen
    return answer(programs.program(lfdi, _poll(call, lfdi), pen, call.now))


@readable(router, "/fsa")
def list_assignments(call: Call, lfdi: Lfdi, paging: Paging) -> Response:
    assignments = programs.assignments(call.device(lfdi).lfdi, call.service.settings.csip_pen)
    return answer(programs.assignments_list(lfdi, paging.of([assignments])))


@readable(router, "/fsa/1")
def get_assignments(call: Call, lfdi: Lfdi) -> Response:
    return answer(programs.assignments(call.device(lfdi).lfdi, call.service.settings.csip_pen))


@router.post("/rsp")
def post_response(call: Call, lfdi: Lfdi) -> Response:
    call.device(lfdi)
    said = parse(call.body, received.ControlResponse, received.Response)
    if said.endDeviceLFDI != lfdi:
        raise InputError(InputProblem("endDeviceLFDI", f"must be {lfdi}, whose control this is"))
    time = datetime.fromtimestamp(said.createdDateTime or unix(call.now), UTC)
    with call.service.database.writing() as session:
        events.note_response(session, call.client, lfdi, said.subject, said.status, time)
    return Response(status_code=201)


def _poll(call: Call, lfdi: str) -> list[CsipEvent]:
    with call.service.database.reading() as session:
        device = find_device(session, call.client, lfdi)
        listed = events.standing_events(session, call.client, device, call.now)
    if has_undeclared_ratings(device):
        # This takes the feeder's lock. It can wait for a later poll, and an override can't.
        with suppress(BusyError), call.service.database.writing() as session:
            declare_ratings(session, call.client, lfdi, call.now)
    if listed is None:
        with call.service.database.writing() as session:
            pen = call.service.settings.csip_pen
            listed = events.reissue(session, call.client, lfdi, pen, call.service.clock)
    return listed
