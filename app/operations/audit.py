"""The audit log. Entries are only ever added, until retention removes them."""

from collections.abc import Mapping
from datetime import datetime

from sqlalchemy import ColumnElement, exists, func, or_, select
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.access import Principal, visible_feeders
from app.operations.paging import BY_NUMBER, PageRequest
from app.schemas.audit import AuditedPerson, AuditedRequest, AuditRecord
from app.schemas.common import Page
from app.store.tables import ApiKey, AuditEntry, Feeder


def record_write(
    session: Session,
    principal: Principal,
    action: str,
    feeder_id: str | None,
    object_id: str | None,
    request: AuditedRequest | None,
    now: datetime,
) -> None:
    person = principal.person
    session.add(
        AuditEntry(
            time=now,
            key_id=principal.key_id,
            role=principal.role,
            action=action,
            feeder_id=feeder_id,
            object_id=object_id,
            request=request.model_dump() if request else None,
            subject=person and person.subject,
            person_name=person and person.name,
            email=person and person.email,
        )
    )


def list_audit(
    session: Session,
    principal: Principal,
    span: Span,
    having: Mapping[str, str | None],
    person: str | None,
    page: PageRequest,
) -> Page[AuditRecord]:
    """Newest first. `having` gives a value, or None for any, by the name of a column."""
    query = (
        select(AuditEntry, ApiKey.name, ApiKey.aggregator, ApiKey.customer_id)
        .where(*(getattr(AuditEntry, name) == value for name, value in having.items() if value))
        .outerjoin(ApiKey, ApiKey.id == AuditEntry.key_id)
        .where(AuditEntry.time >= span.start, AuditEntry.time < span.end)
    )
    if person is not None:
        query = query.where(_is_by(person))
    if principal.tags is not None:
        query = query.where(_is_within_tags(principal))
    if (before := page.after(BY_NUMBER)) is not None:
        query = query.where(AuditEntry.id < before)
    found = session.execute(query.order_by(AuditEntry.id.desc()).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row[0].id)
    items = [
        AuditRecord(
            id=entry.id,
            time=entry.time,
            key_id=entry.key_id,
            key_name=name,
            person=_person_of(entry),
            role=entry.role,
            aggregator=aggregator,
            customer=customer,
            action=entry.action,
            feeder=entry.feeder_id,
            object_id=entry.object_id,
            request=entry.request,
        )
        for entry, name, aggregator, customer in rows
    ]
    return Page(items=items, next=cursor)


def _person_of(entry: AuditEntry) -> AuditedPerson | None:
    if entry.subject is None:
        return None
    return AuditedPerson(subject=entry.subject, name=entry.person_name, email=entry.email)


def _is_by(person: str) -> ColumnElement[bool]:
    """A name or an address is matched in any case, a subject exactly."""
    labels = (AuditEntry.person_name, AuditEntry.email)
    is_called_so = (func.lower(label) == func.lower(person) for label in labels)
    return AuditEntry.subject.is_not(None) & or_(AuditEntry.subject == person, *is_called_so)


def _is_within_tags(principal: Principal) -> ColumnElement[bool]:
    """An entry for no one feeder may tell of any, as may those of a deleted feeder's namesake."""
    is_own = AuditEntry.feeder_id.is_(None) & (AuditEntry.key_id == principal.key_id)
    return is_own | exists().where(
        Feeder.id == AuditEntry.feeder_id,
        Feeder.created_at <= AuditEntry.time,
        visible_feeders(principal),
    )
