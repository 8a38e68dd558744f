"""The subscriptions under an aggregator's own EndDevice."""

from typing import Annotated

from fastapi import Path, Response

from app.csip import subscriptions
from app.csip.documents import served
from app.csip.documents.received import Subscription
from app.csip.routes.exchange import Call, Paging, csip_router, done, posted, readable
from app.errors import not_found
from app.schemas.common import Lfdi

router = csip_router("/edev/{lfdi}/sub")

Number = Annotated[int, Path(ge=0, lt=2**63)]


@readable(router, "")
def list_subscriptions(call: Call, lfdi: Lfdi, paging: Paging) -> Response:
    _require_own(call, lfdi)
    with call.service.database.reading() as session:
        found = subscriptions.list_subscriptions(session, call.client, paging.start, paging.limit)
    return call.answer(served.subscription_list(call.client, *found))


@router.post("")
def subscribe(call: Call, lfdi: Lfdi) -> Response:
    _require_own(call, lfdi)
    new = call.parse(Subscription)
    with call.service.database.writing() as session:
        stored, is_new = subscriptions.subscribe(session, call.client, new, call.now)
    return posted(served.subscription_href(lfdi, stored.id), is_new=is_new)


@readable(router, "/{number}")
def get_subscription(call: Call, lfdi: Lfdi, number: Number) -> Response:
    _require_own(call, lfdi)
    with call.service.database.reading() as session:
        stored = subscriptions.find_subscription(session, call.client, number)
    return call.answer(served.subscription(stored))


@router.delete("/{number}")
def unsubscribe(call: Call, lfdi: Lfdi, number: Number) -> Response:
    _require_own(call, lfdi)
    with call.service.database.writing() as session:
        session.delete(subscriptions.find_subscription(session, call.client, number))
    return done()


def _require_own(call: Call, lfdi: str) -> None:
    if not call.client.principal.aggregator or lfdi != call.client.lfdi:
        raise not_found("end device with subscriptions", lfdi)
