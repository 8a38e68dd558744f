"""A device's one program and its controls, which every device polls for."""

from fastapi import Request, Response

from app.csip.documents import programs
from app.csip.documents.served import unix
from app.csip.polls import Need, Polls
from app.csip.routes.exchange import PolledRoute, admit, csip_router, lfdi_in, paging_in, readable
from app.errors import not_found

router = csip_router("/edev/{lfdi}", PolledRoute)


@readable(router, "/derp/1/derc")
async def list_controls(request: Request) -> Response:
    call, lfdi, paging = await admit(request), lfdi_in(request), await paging_in(request)
    listed, now = await _polls(request).fetch_events(call.client, lfdi)
    after_s = paging.after_s
    later = [each for each in listed if after_s is None or unix(each.span.start) > after_s]
    return call.answer(programs.control_list(call.client, lfdi, paging.of(later), len(listed), now))


@readable(router, "/derp/1/dderc")
async def get_default_control(request: Request) -> Response:
    call, lfdi = await admit(request), lfdi_in(request)
    default = (await _polls(request).read(call.client, lfdi, Need.DEFAULT)).default
    assert default is not None
    return call.answer(programs.default_control(call.client, lfdi, default))


@readable(router, "/derp")
async def list_programs(request: Request) -> Response:
    call, lfdi, paging = await admit(request), lfdi_in(request), await paging_in(request)
    _, now, _, found, rate_s = await _polls(request).read(call.client, lfdi, Need.EVENTS_AND_RATE)
    assert found is not None
    assert rate_s is not None
    items = paging.of([programs.program(call.client, lfdi, found, now)])
    return call.answer(programs.program_list(call.client, lfdi, items, rate_s))


@readable(router, "/derp/1/actderc")
async def list_active_controls(request: Request) -> Response:
    call, lfdi, paging = await admit(request), lfdi_in(request), await paging_in(request)
    listed, now = await _polls(request).fetch_events(call.client, lfdi)
    active = [each for each in listed if each.is_active(now)]
    return call.answer(programs.active_control_list(lfdi, paging.of(active), len(active), now))


@readable(router, "/derp/1/derc/{mrid}")
async def get_control(request: Request) -> Response:
    call, lfdi, mrid = await admit(request), lfdi_in(request), request.path_params["mrid"]
    listed, now = await _polls(request).fetch_events(call.client, lfdi)
    for event in listed:
        if event.mrid == mrid.upper():
            return call.answer(programs.control(lfdi, event, now))
    raise not_found("current control", mrid)


@readable(router, "/derp/1")
async def get_program(request: Request) -> Response:
    call, lfdi = await admit(request), lfdi_in(request)
    _, now, _, found, _ = await _polls(request).read(call.client, lfdi, Need.EVENTS)
    assert found is not None
    return call.answer(programs.program(call.client, lfdi, found, now))


@readable(router, "/fsa")
async def list_assignments(request: Request) -> Response:
    call, lfdi, paging = await admit(request), lfdi_in(request), await paging_in(request)
    await _polls(request).read(call.client, lfdi, Need.DEVICE)
    items = paging.of([programs.assignments(call.client, lfdi)])
    return call.answer(programs.assignments_list(call.client, lfdi, items))


@readable(router, "/fsa/1")
async def get_assignments(request: Request) -> Response:
    call, lfdi = await admit(request), lfdi_in(request)
    await _polls(request).read(call.client, lfdi, Need.DEVICE)
    return call.answer(programs.assignments(call.client, lfdi))


def _polls(request: Request) -> Polls:
    polls: Polls = request.app.state.polls
    return polls
