"""Keys."""

from typing import Annotated, Literal

from fastapi import Query, Request, Response

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.intervals import rfc3339
from app.operations import device_keys, keys
from app.schemas.common import CustomerId, Page, Text, Time
from app.schemas.keys import DeviceKeys, IssuedKey, Key, KeyChanges, NewDeviceKeys, NewKey, Role
from app.tables.writing import CSV_MEDIA_TYPE
from solver_core.notices import count_of

router = guarded_router("Keys")


@router.post("/keys", status_code=201)
def create_key(call: Call, body: NewKey) -> IssuedKey:
    """The key is shown here, once. Only its hash is kept."""
    with call.writing() as session:
        issued = keys.create_key(session, body, call.now, call.principal)
    lost = "which is shown only once: if it was lost, revoke it"
    _show_once(call, f"issued the key with id {issued.id}, {lost}")
    return issued


@router.post(
    "/feeders/{feeder_id}/keys",
    status_code=201,
    response_model=DeviceKeys,
    responses={201: {"content": {CSV_MEDIA_TYPE: {}}}},
)
def issue_device_keys(
    request: Request,
    call: Call,
    feeder_id: Text,
    body: NewDeviceKeys,
    form: Annotated[
        Literal["json", "csv"] | None, Query(alias="format", description="Overrules `Accept`.")
    ] = None,
) -> DeviceKeys | Response:
    """A key for each customer that has no working one. They are shown here, once."""
    with call.changing_feeder(feeder_id) as (session, feeder):
        issued = device_keys.issue_device_keys(session, feeder, body, call.now)
    lost = "each shown only once: if they were lost, replace them with a later `replace_before`"
    _show_once(call, f"issued {count_of(len(issued.items), 'key')} at {rfc3339(call.now)}, {lost}")
    if form == "json" or not (form or CSV_MEDIA_TYPE in request.headers.get("accept", "")):
        return issued
    headers = {"Content-Disposition": 'attachment; filename="keys.csv"'}
    return Response(device_keys.keys_as_csv(issued.items), 201, headers, CSV_MEDIA_TYPE)


@router.get("/keys")
def list_keys(
    call: Call,
    page: Paging,
    role: Annotated[Role | None, Query(description="Only with this role.")] = None,
    feeder: Annotated[Text | None, Query(description="Only those held to this feeder.")] = None,
    aggregator: Annotated[Text | None, Query(description="Only this aggregator's.")] = None,
    customer: Annotated[CustomerId | None, Query(description="Only this customer's.")] = None,
    expires_before: Annotated[
        Time | None,
        Query(description="Only those that expire before this time and have not been replaced."),
    ] = None,
) -> Page[Key]:
    """An expired key is listed until it is revoked or replaced."""
    having = {"role": role, "feeder_id": feeder, "aggregator": aggregator, "customer_id": customer}
    with call.reading() as session:
        return keys.list_keys(session, call.principal, having, expires_before, page, call.now)


@router.get("/keys/current")
def get_current_key(call: Call) -> Key:
    """The role, name and tags of the key that asks, or of the person."""
    with call.reading() as session:
        return keys.key_of(session, call.principal)


@router.patch("/keys/{key_id}")
def change_key(call: Call, key_id: Text, body: KeyChanges) -> Key:
    """Sets, moves or removes its expiry. One that has expired then works again."""
    with call.writing() as session:
        return keys.change_key(session, call.principal, key_id, body, call.now)


@router.delete("/keys/{key_id}", status_code=204)
def revoke_key(call: Call, key_id: Text) -> None:
    """It is refused from the next request on, for good."""
    with call.writing() as session:
        keys.revoke_key(session, call.principal, key_id, call.now)


def _show_once(call: Call, told_to_a_repeat: str) -> None:
    assert call.write is not None
    call.write.shown_once = told_to_a_repeat
