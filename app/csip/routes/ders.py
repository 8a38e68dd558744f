"""A device's one DER, and what the client says of it."""

from fastapi import Response

from app.csip.ders import MODELS, Part, keep_part
from app.csip.devices import find_device
from app.csip.documents import served
from app.csip.routes.exchange import Call, Paging, csip_router, done, readable
from app.errors import not_found
from app.schemas.common import Lfdi
from app.store.csip import CsipDevice

router = csip_router("/edev/{lfdi}/der")


@readable(router, "")
def list_ders(call: Call, lfdi: Lfdi, paging: Paging) -> Response:
    return call.answer(
        served.der_list(call.client, lfdi, paging.of([served.der(call.device(lfdi).lfdi)]))
    )


@readable(router, "/1")
def get_der(call: Call, lfdi: Lfdi) -> Response:
    return call.answer(served.der(call.device(lfdi).lfdi))


@readable(router, "/1/{part}")
def get_part(call: Call, lfdi: Lfdi, part: Part) -> Response:
    with call.service.database.reading() as session:
        record = session.get(CsipDevice, find_device(session, call.client, lfdi).record_id or 0)
    if record is None or part not in record.der_documents:
        raise not_found(f"{MODELS[part].__name__} yet for", lfdi)
    return call.answer(record.der_documents[part].encode())


@router.put("/1/{part}")
def put_part(call: Call, lfdi: Lfdi, part: Part) -> Response:
    href = f"{served.der(call.device(lfdi).lfdi).href}/{part}"
    document = call.parse(MODELS[part])
    document.href, document.type = href, None
    with call.service.database.writing() as session:
        keep_part(session, call.client, lfdi, part, document, call.now)
    return done(href)
