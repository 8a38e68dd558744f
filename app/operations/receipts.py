"""Receipts, which let a write be sent again without being done again."""

from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import ConflictError
from app.store.tables import Receipt
from solver_core.errors import InputError, InputProblem

RECEIPTS_KEPT = timedelta(hours=24)


class Attempt(NamedTuple):
    """Each key has `Idempotency-Key`s of its own. The fingerprint stands for the request."""

    key_id: str
    idempotency_key: str
    fingerprint: str


class AlreadyDoneError(ConflictError):
    """A twin of the request was committed while this one waited."""


def find_receipt(session: Session, attempt: Attempt) -> Receipt | None:
    receipt = session.get(Receipt, (attempt.key_id, attempt.idempotency_key))
    if receipt and receipt.fingerprint != attempt.fingerprint:
        raise InputError(InputProblem("Idempotency-Key", "has been used for a different request"))
    return receipt


def reserve_receipt(session: Session, attempt: Attempt, now: datetime) -> Receipt:
    """The transaction's first statement. A twin waits here until this one commits or fails."""
    receipt = Receipt(**attempt._asdict(), created_at=now)
    session.add(receipt)
    try:
        session.flush()
    except IntegrityError:
        raise AlreadyDoneError(InputProblem("Idempotency-Key", "has just been used")) from None
    return receipt
