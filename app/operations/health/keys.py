"""Warning of keys that expire. Each query reads a few entries of one index, in any fleet."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from app.intervals import rfc3339
from app.operations.access import Principal
from app.operations.keys import TO_EXPIRE, visible_keys
from app.schemas.status import Alert
from app.store.tables import ApiKey
from solver_core.notices import count_of

_NOTICE = timedelta(days=30)
_MOST_COUNTED = 100


def key_alerts(session: Session, principal: Principal, now: datetime) -> Iterator[Alert]:
    visible = visible_keys(session, principal)
    days = f"{_NOTICE.days} days"
    for code, since, when, remedy in (
        ("keys_expired", now - _NOTICE, f"expired in the last {days}", "replace or revoke"),
        ("keys_expiring", now, f"will expire within {days}", "replace or extend"),
    ):
        within = visible & (ApiKey.expires_at <= since + _NOTICE)
        if times := _expiries(session, since, within, _MOST_COUNTED + 1):
            keys = count_of(min(len(times), _MOST_COUNTED), "key")
            message = (
                f"{'over ' * (len(times) > _MOST_COUNTED)}{keys} {when}, the first at "
                f"{rfc3339(times[0])}. A device with no key goes to its fallback: {remedy} them"
            )
            yield Alert(code=code, severity="warning", message=message)


def next_expiry(session: Session, principal: Principal, now: datetime) -> datetime | None:
    return next(iter(_expiries(session, now, visible_keys(session, principal), 1)), None)


def _expiries(
    session: Session, after: datetime, condition: ColumnElement[bool], most: int
) -> list[datetime]:
    query = select(ApiKey.expires_at).where(TO_EXPIRE, ApiKey.expires_at > after, condition)
    return [each for each in session.scalars(query.order_by(ApiKey.expires_at).limit(most)) if each]
