"""Receipts, which let a write be sent again without being done again."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import String, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import BusyError, ConflictError
from app.store.batches import Batched, BatchedInsert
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


def known_attempts(session: Session, attempts: Sequence[Attempt]) -> list[tuple[str, str]]:
    """The keys and `Idempotency-Key`s of those that have a receipt."""
    named = [each[:2] for each in attempts]
    return [each for each, row in zip(named, _KNOWN.fetch(session, named), strict=True) if row]


def add_receipts(
    session: Session, answers: Sequence[tuple[Attempt, str]], status: int, now: datetime
) -> None:
    """For writes that share a transaction, each with its JSON. A twin makes it a `BusyError`."""
    headers = {"content-type": "application/json"}
    try:
        _ADD.insert(session, [(*each, now, status, headers, body) for each, body in answers])
    except IntegrityError:
        raise BusyError from None


_KNOWN = Batched(
    lambda wanted: select(Receipt.fingerprint).join_from(
        wanted,
        Receipt,
        (Receipt.key_id == wanted.c.key_id) & (Receipt.idempotency_key == wanted.c.idempotency_key),
    ),
    key_id=String(),
    idempotency_key=String(),
)
_ADD = BatchedInsert(Receipt, *Attempt._fields, "created_at", "status", "headers", "body")
