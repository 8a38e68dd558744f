"""A device's responses to its controls."""

from datetime import UTC, datetime

from fastapi import Response

from app.csip import events
from app.csip.devices import find_device
from app.csip.documents import received, served
from app.csip.documents.received import Mrid
from app.csip.routes.exchange import Call, csip_router, posted, readable
from app.schemas.common import Lfdi
from solver_core.errors import InputError, InputProblem

router = csip_router("/edev/{lfdi}/rsp")


@router.post("")
def post_response(call: Call, lfdi: Lfdi) -> Response:
    call.device(lfdi)
    said = call.parse(received.ControlResponse, received.Response)
    if said.endDeviceLFDI != lfdi:
        raise InputError(InputProblem("endDeviceLFDI", f"must be {lfdi}, whose control this is"))
    time = datetime.fromtimestamp(said.createdDateTime or served.unix(call.now), UTC)
    with call.service.database.writing() as session:
        events.note_response(session, call.client, lfdi, said.subject, said.status, time)
    return posted(served.response_href(lfdi, said.subject, said.status), is_new=True)


@readable(router, "/{mrid}/{number}")
def get_response(call: Call, lfdi: Lfdi, mrid: Mrid, number: int) -> Response:
    with call.service.database.reading() as session:
        device = find_device(session, call.client, lfdi)
        time = events.time_of_response(session, device, mrid, number)
    return call.answer(served.control_response(lfdi, mrid, number, time))
