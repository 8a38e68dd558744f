"""Keys."""

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.operations import keys
from app.schemas.common import Page, Text
from app.schemas.keys import IssuedKey, Key, NewKey

router = guarded_router("Keys")


@router.post("/keys", status_code=201)
def create_key(call: Call, body: NewKey) -> IssuedKey:
    """The key is shown here, once. Only its hash is kept."""
    with call.writing() as session:
        return keys.create_key(session, body, call.now)


@router.get("/keys")
def list_keys(call: Call, page: Paging) -> Page[Key]:
    with call.reading() as session:
        return keys.list_keys(session, page)


@router.get("/keys/current")
def get_current_key(call: Call) -> Key:
    """The role and name of the key that asks."""
    with call.reading() as session:
        return keys.key_of(session, call.principal)


@router.delete("/keys/{key_id}", status_code=204)
def revoke_key(call: Call, key_id: Text) -> None:
    with call.writing() as session:
        keys.revoke_key(session, key_id, call.now)
