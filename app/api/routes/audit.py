"""The audit log."""

from typing import Annotated

from fastapi import Query

from app.api.guard import guarded_router
from app.api.parameters import Call, Paging
from app.intervals import EARLIEST, LATEST, Span
from app.operations import audit
from app.schemas.audit import AuditRecord
from app.schemas.common import Page, Text, Time

router = guarded_router("Audit")


@router.get("/audit")
def list_audit(
    call: Call,
    page: Paging,
    start: Annotated[
        Time | None, Query(alias="from", description="Only from this time on.")
    ] = None,
    end: Annotated[Time | None, Query(alias="to", description="Only before this time.")] = None,
    feeder: Annotated[Text | None, Query(description="Only about the feeder with this id.")] = None,
    key_id: Annotated[Text | None, Query(description="Only by the key with this id.")] = None,
    action: Annotated[Text | None, Query(description="Only with this `operationId`.")] = None,
    person: Annotated[
        Text | None, Query(description="Only by the person with this subject, name or e-mail.")
    ] = None,
) -> Page[AuditRecord]:
    """Every write that was accepted, the newest first."""
    having = {"feeder_id": feeder, "key_id": key_id, "action": action}
    span = Span(start or EARLIEST, end or LATEST)
    with call.reading() as session:
        return audit.list_audit(session, call.principal, span, having, person, page)
