"""Issuing, recognising, listing and revoking keys."""

import hashlib
import secrets
from collections.abc import Mapping, Sequence
from datetime import datetime

from sqlalchemy import ColumnElement, String, select, true
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import ConflictError, ForbiddenError, NotFoundError, not_found
from app.intervals import rfc3339
from app.operations.access import (
    DSO,
    LOCAL_OPERATOR,
    Principal,
    beyond_tags,
    find_customer,
    find_feeder,
    foreign_tags,
    within_tags,
)
from app.operations.inputs.fallbacks import note_devices
from app.operations.paging import BY_NAME, PageRequest
from app.schemas.common import Page
from app.schemas.keys import IssuedKey, Key, KeyChanges, NewKey, Role
from app.store.batches import Batched
from app.store.tables import ApiKey, Customer, Feeder
from solver_core.errors import InputError, InputProblem

UNREVOKED = ApiKey.revoked_at.is_(None)
# Keys whose expiry cuts their holder off. An index holds just these, by that time.
TO_EXPIRE = ApiKey.expires_at.is_not(None) & UNREVOKED & ApiKey.replaced_at.is_(None)

_HOLDERS = Batched(
    lambda wanted: (
        select(ApiKey.id, ApiKey.role, ApiKey.aggregator, ApiKey.feeder_id, ApiKey.customer_id)
        .add_columns(ApiKey.tags, ApiKey.expires_at)
        .join_from(wanted, ApiKey, ApiKey.digest == wanted.c.digest)
        .where(UNREVOKED)
    ),
    digest=String(),
)


def create_key(
    session: Session, new: NewKey, now: datetime, issuer: Principal = LOCAL_OPERATOR
) -> IssuedKey:
    require_future(new.expires_at, now)
    new = _held_to(issuer, new)
    _check_scope_exists(session, issuer, new)
    if new.lfdi:  # an expired key gives up its certificate
        holding = select(ApiKey).where(ApiKey.lfdi == new.lfdi, UNREVOKED, ApiKey.expires_at <= now)
        if expired := session.scalar(holding):
            expired.revoked_at = now
            session.flush()
    issued = add_key(session, new, now)
    try:
        session.flush()
    except IntegrityError:
        raise ConflictError(
            InputProblem("lfdi", "belongs to another key: revoke that first")
        ) from None
    if new.customer is not None:
        customer = session.get_one(Customer, (new.feeder, new.customer))
        note_devices(session, session.get_one(Feeder, new.feeder), [customer], now)
    return issued


def add_key(session: Session, new: NewKey, now: datetime) -> IssuedKey:
    """For one that has been checked."""
    secret = f"lw_{secrets.token_urlsafe(32)}"
    row = ApiKey(
        # With a letter in front, no spreadsheet takes it for a number.
        id=secrets.choice("abcdef") + secrets.token_hex(8)[1:],
        digest=digest_of(secret),
        role=new.role,
        name=new.name,
        aggregator=new.aggregator,
        feeder_id=new.feeder,
        customer_id=new.customer,
        lfdi=new.lfdi,
        tags=new.tags,
        created_at=now,
        expires_at=new.expires_at,
    )
    session.add(row)
    return IssuedKey(**dict(_describe(row)), key=secret)


def holders_of(session: Session, digests: Sequence[str]) -> list[Principal | None]:
    """None for a key that is unknown or revoked. Whoever believes one checks its `expires_at`."""
    rows = _HOLDERS.fetch(session, [(digest,) for digest in digests])
    return [Principal(row[0], Role(row[1]), *row[2:]) if row else None for row in rows]


def list_keys(
    session: Session,
    principal: Principal,
    having: Mapping[str, str | None],
    expires_before: datetime | None,
    page: PageRequest,
    now: datetime,
) -> Page[Key]:
    """`having` gives a value, or None for any, by the name of a column."""
    query = select(ApiKey).filter_by(**{name: value for name, value in having.items() if value})
    query = query.where(_is_listed(now), visible_keys(session, principal))
    if expires_before is not None:
        query = query.where(TO_EXPIRE, ApiKey.expires_at < expires_before)
    if after := page.after(BY_NAME):
        query = query.where(ApiKey.id > after)
    found = session.scalars(query.order_by(ApiKey.id).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row.id)
    return Page(items=[_describe(row) for row in rows], next=cursor)


def visible_keys(session: Session, principal: Principal) -> ColumnElement[bool]:
    """A filter on `ApiKey`: those that reach no further than the principal's tags."""
    if principal.tags is None:
        return true()
    tagged = select(ApiKey.id, ApiKey.tags).where(
        ApiKey.feeder_id.is_(None), ApiKey.tags.is_not(None), UNREVOKED
    )
    ids = [
        key_id
        for key_id, tags in session.execute(tagged)
        if not foreign_tags(principal, tags or ())
    ]
    return ApiKey.id.in_(ids) | within_tags(principal, ApiKey.feeder_id)


def key_of(session: Session, principal: Principal) -> Key:
    if (person := principal.person) is None:
        return _describe(session.get_one(ApiKey, principal.key_id))
    as_if_stored = ApiKey(
        id=principal.key_id,
        role=principal.role,
        name=person.name or person.email or person.subject,
        tags=principal.tags,
        created_at=person.signed_in_at,
        expires_at=principal.expires_at,
    )
    return _describe(as_if_stored)


def change_key(
    session: Session, principal: Principal, key_id: str, changes: KeyChanges, now: datetime
) -> Key:
    row = _find_key(session, principal, key_id, now)
    require_future(changes.expires_at, now)
    _check_lifetime(principal, Role(row.role), changes.expires_at)
    # Whoever moves the end of a replaced key means to keep it, and wants a warning of that end.
    row.expires_at, row.replaced_at = changes.expires_at, None
    return _describe(row)


def revoke_key(session: Session, principal: Principal, key_id: str, now: datetime) -> None:
    _find_key(session, principal, key_id, now).revoked_at = now


def require_future(expires_at: datetime | None, now: datetime) -> None:
    if expires_at is not None and expires_at <= now:
        raise InputError(InputProblem("expires_at", f"must be after now, {rfc3339(now)}"))


def digest_of(secret: str) -> str:
    # A key is 256 random bits, so a slow hash would add nothing but latency.
    return hashlib.sha256(secret.encode()).hexdigest()


def _is_listed(now: datetime) -> ColumnElement[bool]:
    """A replaced key that has run out is as good as revoked."""
    return UNREVOKED & (ApiKey.replaced_at.is_(None) | (ApiKey.expires_at > now))


def _find_key(session: Session, principal: Principal, key_id: str, now: datetime) -> ApiKey:
    named = select(ApiKey).where(ApiKey.id == key_id, _is_listed(now))
    row = session.scalar(named.where(visible_keys(session, principal)).with_for_update(of=ApiKey))
    if row is None:
        raise not_found("key", key_id)
    return row


def _held_to(issuer: Principal, new: NewKey) -> NewKey:
    """Nobody gains a feeder, or time, by issuing a key."""
    if new.role in DSO:
        tags = new.tags or (None if issuer.tags is None else list(issuer.tags))
        if foreign := foreign_tags(issuer, tags or ()):
            raise beyond_tags(issuer, "tags", f"can't include {foreign[0]!r}")
        expires_at = new.expires_at or _last_moment(issuer)
        _check_lifetime(issuer, new.role, expires_at)
        return new.model_copy(update={"tags": tags, "expires_at": expires_at})
    if issuer.tags is not None and new.feeder is None:
        raise beyond_tags(issuer, "feeder", "is required, or the key would reach every feeder")
    if issuer.tags is not None and new.lfdi is not None:
        raise beyond_tags(issuer, "lfdi", "would decide who that certificate is on every feeder")
    return new


def _last_moment(issuer: Principal) -> datetime | None:
    """A person's sign-in ends within hours, which says nothing of how long they are trusted."""
    return None if issuer.person else issuer.expires_at


def _check_lifetime(issuer: Principal, role: Role, expires_at: datetime | None) -> None:
    last = _last_moment(issuer)
    if role in DSO and last is not None and (expires_at is None or expires_at > last):
        message = f"can't be later than that of your own key, {rfc3339(last)}"
        raise ForbiddenError(InputProblem("expires_at", message))


def _check_scope_exists(session: Session, issuer: Principal, new: NewKey) -> None:
    if new.feeder is None:
        return
    field = "feeder"
    try:
        find_feeder(session, issuer, new.feeder, lock=True)
        if new.customer is not None:
            field = "customer"
            find_customer(session, issuer, new.feeder, new.customer)
    except NotFoundError as error:
        raise InputError(InputProblem(field, str(error))) from None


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
        tags=row.tags,
        expires_at=row.expires_at,
        replaced_at=row.replaced_at,
    )
