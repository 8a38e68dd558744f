"""MirrorUsagePoints and their readings."""

from fastapi import Response

from app.csip import mirrors
from app.csip.devices import find_device
from app.csip.documents import served
from app.csip.documents.received import (
    MirrorMeterReading,
    MirrorMeterReadingList,
    MirrorUsagePoint,
    Mrid,
)
from app.csip.routes.exchange import Call, Paging, csip_router, done, posted, readable
from app.schemas.common import Lfdi

router = csip_router("/mup")

_READINGS: tuple[type[MirrorMeterReading | MirrorMeterReadingList], ...] = (
    MirrorMeterReading,
    MirrorMeterReadingList,
)


@router.post("/{lfdi}/{mrid}")
def post_readings(call: Call, lfdi: Lfdi, mrid: Mrid) -> Response:
    said = call.parse(*_READINGS)
    series = said.series if isinstance(said, MirrorMeterReadingList) else [said]
    with call.service.database.writing() as session:
        mirrors.take_readings(session, call.client, lfdi, mrid, series, call.now)
    return posted(f"{served.MIRRORS}/{lfdi}/{mrid}", is_new=True)


@readable(router, "/{lfdi}/{mrid}")
def get_mirror(call: Call, lfdi: Lfdi, mrid: Mrid) -> Response:
    with call.service.database.reading() as session:
        mirror = mirrors.find_mirror(session, find_device(session, call.client, lfdi), mrid)
    return call.answer(served.mirror(call.client, lfdi, mirror))


@router.delete("/{lfdi}/{mrid}")
def remove_mirror(call: Call, lfdi: Lfdi, mrid: Mrid) -> Response:
    with call.service.database.writing() as session:
        mirrors.remove_mirror(session, call.client, lfdi, mrid)
    return done()


@readable(router, "")
def list_mirrors(call: Call, paging: Paging) -> Response:
    with call.service.database.reading() as session:
        page = mirrors.list_mirrors(session, call.client, paging.start, paging.limit)
        total = mirrors.count_mirrors(session, call.client)
    items = [served.mirror(call.client, *each) for each in page]
    return call.answer(served.mirror_list(call.client, items, total))


@router.post("")
def post_mirror(call: Call) -> Response:
    point = call.parse(MirrorUsagePoint)
    with call.service.database.writing() as session:
        mirror, is_new = mirrors.keep_mirror(session, call.client, point, call.now)
    return posted(served.mirror_href(point.deviceLFDI, mirror), is_new=is_new)
