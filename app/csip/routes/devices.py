"""Discovery, end devices and their registration."""

from fastapi import Response

from app.csip import devices, registration
from app.csip.documents import served
from app.csip.documents.received import ConnectionPoint, EndDevice
from app.csip.mirrors import count_mirrors
from app.csip.routes.exchange import Call, Paging, csip_router, done, posted, readable
from app.errors import not_found
from app.schemas.common import Lfdi
from solver_core.errors import InputError, InputProblem

router = csip_router()


@readable(router, "/dcap")
def get_device_capability(call: Call) -> Response:
    with call.service.database.reading() as session:
        counts = devices.count_devices(session, call.client), count_mirrors(session, call.client)
    return call.answer(served.device_capability(call.client, *counts))


@readable(router, "/tm")
def get_time(call: Call) -> Response:
    return call.answer(served.current_time(call.now))


@readable(router, "/edev")
def list_devices(call: Call, paging: Paging) -> Response:
    with call.service.database.reading() as session:
        page = devices.list_devices(session, call.client, *paging)
        total = devices.count_devices(session, call.client)
    return call.answer(served.device_list(call.client, page, total))


@router.post("/edev")
def register_device(call: Call) -> Response:
    new = call.parse(EndDevice)
    if new.lFDI is None and call.client.principal.aggregator:
        raise InputError(InputProblem("lFDI", "is required of an aggregator"))
    lfdi = new.lFDI or call.client.lfdi
    with call.service.database.writing() as session:
        registration.register(session, call.client, lfdi, new, call.now)
    return posted(f"{served.DEVICES}/{lfdi}", is_new=True)


@readable(router, "/edev/{lfdi}")
def get_device(call: Call, lfdi: Lfdi) -> Response:
    with call.service.database.reading() as session:
        found = devices.find_end_device(session, call.client, lfdi)
    return call.answer(served.device(call.client, found))


@router.delete("/edev/{lfdi}")
def remove_device(call: Call, lfdi: Lfdi) -> Response:
    with call.service.database.writing() as session:
        registration.deregister(session, call.client, lfdi, call.now)
    return done()


@readable(router, "/edev/{lfdi}/rg")
def get_registration(call: Call, lfdi: Lfdi) -> Response:
    pin = call.service.settings.csip_pin
    return call.answer(served.registration(lfdi, call.device(lfdi).changed_at, pin))


@readable(router, "/edev/{lfdi}/cp")
def get_connection_point(call: Call, lfdi: Lfdi) -> Response:
    device = call.device(lfdi)
    with call.service.database.reading() as session:
        point = registration.connection_point_of(session, device)
    if point is None:
        raise not_found("connection point for", lfdi)
    return call.answer(served.connection_point(lfdi, point))


@router.put("/edev/{lfdi}/cp")
def put_connection_point(call: Call, lfdi: Lfdi) -> Response:
    call.device(lfdi)
    point = call.parse(ConnectionPoint).connectionPointId
    with call.service.database.writing() as session:
        registration.connect(session, call.client, lfdi, point, call.now)
    return done(f"{served.DEVICES}/{lfdi}/cp")
