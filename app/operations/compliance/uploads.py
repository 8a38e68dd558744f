"""The queue of large uploads of readings.

It is apart from that of designs: an upload may be for many feeders, needs no feeder's lock, and
must never keep a solver from a gate.
"""

import secrets
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import delete, func, insert, select, update
from sqlalchemy.orm import Session

from app.errors import NotReadyError, not_found
from app.operations.access import Principal, within_tags
from app.schemas.audit import AuditedRequest
from app.schemas.measurements import Upload
from app.schemas.tables import MeterOptions
from app.store.readings import MeterUpload, MeterUploadPart
from app.store.tables import Receipt
from solver_core.errors import InputProblem

UNFINISHED = ("queued", "running")
MOST_UNFINISHED = 100  # of one key

_PART_BYTES = 1 << 20
_ERRORS_KEPT = 100


class SentReadings(NamedTuple):
    """A body that is yet to be read."""

    content: bytes
    options: MeterOptions | None  # None for JSON
    charset: str | None = None


class Hold(NamedTuple):
    """The right to work on an upload, until another attempt starts."""

    upload_id: str
    attempt: int


def queue_upload(
    session: Session,
    principal: Principal,
    feeder_id: str | None,
    sent: SentReadings,
    request: AuditedRequest,
    idempotency_key: str | None,
    now: datetime,
) -> Upload:
    own = (MeterUpload.status.in_(UNFINISHED), MeterUpload.key_id == principal.key_id)
    if session.execute(select(func.count()).where(*own)).scalar_one() >= MOST_UNFINISHED:
        raise NotReadyError(f"this key has {MOST_UNFINISHED} uploads waiting: send this one later")
    upload = MeterUpload(
        id=secrets.token_hex(12),
        feeder_id=feeder_id,
        key_id=principal.key_id,
        sender=principal.to_json(),
        options=sent.options and sent.options.model_dump(),
        charset=sent.charset,
        request=request.model_dump(),
        idempotency_key=idempotency_key,
        received_at=now,
        status="queued",
        attempts=0,
        progress=0.0,
    )
    session.add(upload)
    session.flush()
    for number, at in enumerate(range(0, len(sent.content), _PART_BYTES)):
        part = {
            "upload_id": upload.id,
            "number": number,
            "content": sent.content[at : at + _PART_BYTES],
        }
        session.connection().execute(insert(MeterUploadPart), part)
    return describe_upload(upload)


def find_upload(session: Session, principal: Principal, upload_id: str) -> MeterUpload:
    is_visible = MeterUpload.key_id == principal.key_id
    if principal.sees_everything:
        is_visible |= within_tags(principal, MeterUpload.feeder_id)
    upload = session.scalar(select(MeterUpload).where(MeterUpload.id == upload_id, is_visible))
    if upload is None:
        raise not_found("upload", upload_id)
    return upload


def describe_upload(upload: MeterUpload) -> Upload:
    own = {
        name: getattr(upload, name) for name in Upload.model_fields.keys() - {"feeder", "errors"}
    }
    return Upload.model_validate(own | {"feeder": upload.feeder_id, "errors": upload.errors or []})


def sent_readings(session: Session, upload: MeterUpload) -> SentReadings:
    own = select(MeterUploadPart.content).where(MeterUploadPart.upload_id == upload.id)
    content = b"".join(session.scalars(own.order_by(MeterUploadPart.number)))
    options = None if upload.options is None else MeterOptions.model_validate(upload.options)
    return SentReadings(content, options, upload.charset)


def next_waiting(session: Session, now: datetime, upload_id: str | None = None) -> Hold | None:
    """The oldest that nobody holds, or whose holder has gone silent, with its attempts so far."""
    query = select(MeterUpload.id, MeterUpload.attempts).where(
        MeterUpload.status.in_(UNFINISHED),
        MeterUpload.leased_until.is_(None) | (MeterUpload.leased_until <= now),
        *([MeterUpload.id == upload_id] if upload_id else []),
    )
    found = session.execute(query.order_by(MeterUpload.received_at).limit(1)).first()
    return Hold(*found) if found else None


def change_upload(session: Session, hold: Hold, **values: Any) -> bool:
    """False if the hold was lost. Otherwise nobody can take it until the transaction ends."""
    held = update(MeterUpload).where(
        MeterUpload.id == hold.upload_id,
        MeterUpload.attempts == hold.attempt,
        MeterUpload.status.in_(UNFINISHED),
    )
    return session.connection().execute(held.values(**values)).rowcount == 1


def finish_upload(session: Session, hold: Hold, **values: Any) -> bool:
    if is_held := change_upload(session, hold, leased_until=None, **values):
        session.execute(delete(MeterUploadPart).where(MeterUploadPart.upload_id == hold.upload_id))
    return is_held


def fail_upload(session: Session, hold: Hold, status: int, faults: Sequence[InputProblem]) -> None:
    """As after any refusal, the same `Idempotency-Key` then gets a new attempt."""
    # JSON can carry half of a surrogate pair, which UTF-8 can't.
    errors = [
        {name: text.encode(errors="replace").decode() for name, text in asdict(each).items()}
        for each in faults[:_ERRORS_KEPT]
    ]
    if finish_upload(session, hold, status="failed", refusal_status=status, errors=errors):
        upload = session.get_one(MeterUpload, hold.upload_id)
        own = (Receipt.key_id == upload.key_id, Receipt.idempotency_key == upload.idempotency_key)
        session.execute(delete(Receipt).where(*own))
