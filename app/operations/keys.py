"""Issuing, recognising and revoking keys."""

import hashlib
import secrets
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import String, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import ConflictError, NotFoundError, not_found
from app.operations.access import LOCAL_OPERATOR, Principal, find_customer, find_feeder
from app.operations.inputs.fallbacks import note_device
from app.operations.paging import BY_NAME, PageRequest
from app.schemas.common import Page
from app.schemas.keys import IssuedKey, Key, NewKey, Role
from app.store.batches import Batched
from app.store.tables import ApiKey, Customer, Feeder
from solver_core.errors import InputError, InputProblem

_IN_FORCE = ApiKey.revoked_at.is_(None)
_HOLDERS = Batched(
    lambda wanted: (
        select(ApiKey.id, ApiKey.role, ApiKey.aggregator, ApiKey.feeder_id, ApiKey.customer_id)
        .add_columns(ApiKey.tags, ApiKey.expires_at)
        .join_from(wanted, ApiKey, ApiKey.digest == wanted.c.digest)
        .where(_IN_FORCE)
    ),
    digest=String(),
)


def create_key(session: Session, new: NewKey, now: datetime) -> IssuedKey:
    _check_scope_exists(session, new)
    secret = f"lw_{secrets.token_urlsafe(32)}"
    row = ApiKey(
        id=secrets.token_hex(8),
        digest=digest_of(secret),
        role=new.role,
        name=new.name,
        aggregator=new.aggregator,
        feeder_id=new.feeder,
        customer_id=new.customer,
        lfdi=new.lfdi,
        created_at=now,
    )
    session.add(row)
    try:
        session.flush()
    except IntegrityError:
        raise ConflictError(
            InputProblem("lfdi", "belongs to another key: revoke that first")
        ) from None
    if new.customer is not None:
        customer = session.get_one(Customer, (new.feeder, new.customer))
        note_device(session, session.get_one(Feeder, new.feeder), customer, now)
    return IssuedKey(**dict(_describe(row)), key=secret)


def holders_of(session: Session, digests: Sequence[str]) -> list[Principal | None]:
    """None for a key that is unknown or revoked. Whoever believes one checks its `expires_at`."""
    rows = _HOLDERS.fetch(session, [(digest,) for digest in digests])
    return [Principal(row[0], Role(row[1]), *row[2:]) if row else None for row in rows]


def list_keys(session: Session, page: PageRequest) -> Page[Key]:
    query = select(ApiKey).where(_IN_FORCE).order_by(ApiKey.id).limit(page.rows_to_fetch)
    if after := page.after(BY_NAME):
        query = query.where(ApiKey.id > after)
    rows, cursor = page.cut(session.scalars(query).all(), lambda row: row.id)
    return Page(items=[_describe(row) for row in rows], next=cursor)


def key_of(session: Session, principal: Principal) -> Key:
    return _describe(session.get_one(ApiKey, principal.key_id))


def revoke_key(session: Session, key_id: str, now: datetime) -> None:
    row = session.scalar(select(ApiKey).where(ApiKey.id == key_id, _IN_FORCE))
    if row is None:
        raise not_found("key", key_id)
    row.revoked_at = now


def _check_scope_exists(session: Session, new: NewKey) -> None:
    if new.feeder is None:
        return
    field = "feeder"
    try:
        find_feeder(session, LOCAL_OPERATOR, new.feeder, lock=True)
        if new.customer is not None:
            field = "customer"
            find_customer(session, LOCAL_OPERATOR, new.feeder, new.customer)
    except NotFoundError as error:
        raise InputError(InputProblem(field, str(error))) from None


def digest_of(secret: str) -> str:
    # A key is 256 random bits, so a slow hash would add nothing but latency.
    return hashlib.sha256(secret.encode()).hexdigest()


def _describe(row: ApiKey) -> Key:
    return Key(
        id=row.id,
        role=Role(row.role),
        name=row.name,
        aggregator=row.aggregator,
        feeder=row.feeder_id,
        customer=row.customer_id,
        lfdi=row.lfdi,
        created_at=row.created_at,
    )
