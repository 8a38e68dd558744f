"""People whom the provider has vouched for, and what their groups allow them.

A sign-in is a row, so any API process knows it, and signing out ends it everywhere.
"""

import secrets
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from urllib.parse import quote

from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from app.errors import ConflictError, ForbiddenError
from app.operations.access import Person, Principal
from app.operations.audit import record_write
from app.operations.keys import digest_of
from app.schemas.keys import Role
from app.schemas.sign_in import SignedIn
from app.settings import Grant, Settings
from app.store.tables import SignIn
from solver_core.errors import InputProblem

TOKEN_PREFIX = "lw_person."  # no key holds a dot


class Identity(NamedTuple):
    """What the provider says of someone."""

    subject: str
    name: str | None
    email: str | None
    groups: Sequence[str]


def sign_in(session: Session, settings: Settings, identity: Identity, now: datetime) -> SignedIn:
    token = TOKEN_PREFIX + secrets.token_urlsafe(32)
    row = SignIn(
        digest=digest_of(token),
        issuer=settings.oidc_issuer,
        subject=identity.subject,
        name=identity.name,
        email=identity.email,
        groups=[group for group in identity.groups if group in (settings.oidc_groups or {})],
        created_at=now,
        expires_at=now + timedelta(hours=settings.oidc_session_hours),
    )
    if (principal := _principal_of(settings, row)) is None:
        cause = "none of your groups has a role in Leeway"
        if not identity.groups:
            cause = f"the provider's claim {settings.oidc_groups_claim!r} gives you no groups"
        raise ForbiddenError(InputProblem("", f"{cause}: ask its administrator"))
    session.execute(delete(SignIn).where(SignIn.expires_at <= now))
    session.add(row)
    record_write(session, principal, "sign_in", None, None, None, now)
    return SignedIn(token=token, expires_at=row.expires_at)


def people_with(
    settings: Settings, session: Session, digests: Sequence[str]
) -> list[Principal | None]:
    """Groups are looked up each time, so a change of the settings holds for those signed in."""
    known = select(SignIn).where(SignIn.digest.in_(digests), SignIn.issuer == settings.oidc_issuer)
    found = {row.digest: _principal_of(settings, row) for row in session.scalars(known)}
    return [found.get(digest) for digest in digests]


def sign_out(session: Session, principal: Principal) -> None:
    if principal.person is None:
        raise ConflictError(InputProblem("", "a key can't sign out: revoke it instead"))
    end_sign_ins(session, principal.person.subject)


def end_sign_ins(session: Session, subject: str) -> int:
    """In every browser. Returns how many there were."""
    return session.connection().execute(delete(SignIn).filter_by(subject=subject)).rowcount


def _principal_of(settings: Settings, row: SignIn) -> Principal | None:
    """The higher role holds only for the tags of the groups that give it."""
    grants = [
        grant for group in row.groups for grant in (settings.oidc_groups or {}).get(group, ())
    ]
    if not grants:
        return None
    operating = [grant for grant in grants if grant.role == "operator"]
    return Principal(
        key_id=f"person:{quote(row.subject, safe='@|')}",  # lists of ids are split at spaces
        role=Role.OPERATOR if operating else Role.VIEWER,
        tags=_tags_of(operating or grants),
        expires_at=row.expires_at,
        person=Person(row.subject, row.name, row.email, _tags_of(grants), row.created_at),
    )


def _tags_of(grants: Sequence[Grant]) -> list[str] | None:
    if any(grant.tags is None for grant in grants):
        return None
    return sorted({tag for grant in grants for tag in grant.tags or ()})
