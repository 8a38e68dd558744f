"""Removing what is older than the settings keep."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, delete, exists, select, tuple_
from sqlalchemy.orm import Session, aliased

from app.operations.receipts import RECEIPTS_KEPT
from app.settings import Settings
from app.store.csip import CsipDevice, CsipEvent
from app.store.forecasting import TransformerReading
from app.store.readings import MeterUpload, ReadingBlock
from app.store.tables import (
    Allocation,
    AuditEntry,
    Declaration,
    DeclaredCurve,
    Design,
    Feeder,
    FleetOverride,
    Forecast,
    NetworkUpload,
    Override,
    PastRegistration,
    Receipt,
    Run,
    Table,
)

Expired = tuple[type[Table], ColumnElement[bool]]

_ROWS_AT_ONCE = 1000
_DESIGNS_AT_ONCE = 50  # each takes its files and its envelopes with it


def expired(settings: Settings, now: datetime) -> list[Expired]:
    """A thing is old once its time is long past and it was also stored long ago.

    So a study of last year can be read for as long as tomorrow's envelopes.
    """
    cutoff = now - timedelta(days=settings.retention_days)
    later = aliased(NetworkUpload)
    is_replaced = NetworkUpload.valid_until.is_(None) & exists().where(
        later.feeder_id == NetworkUpload.feeder_id,
        later.id > NetworkUpload.id,
        later.valid_until.is_(None),  # a planned model replaces no standing one
    )
    # A plan tells which readings are not the standing model's, for as long as there are any.
    replaced_upload = (
        (NetworkUpload.uploaded_at < cutoff)
        & (is_replaced | (NetworkUpload.closed_at < cutoff))
        & ~exists().where(
            Feeder.id == NetworkUpload.feeder_id, Feeder.network_id == NetworkUpload.id
        )
        & ~exists().where(
            Design.feeder_id == NetworkUpload.feeder_id, Design.network_id == NetworkUpload.id
        )
    )
    old_readings = (
        ReadingBlock.feeder_id.in_(select(Feeder.id))  # which lets it use its index
        & (ReadingBlock.received_at < cutoff)
        & (ReadingBlock.end < cutoff)
    )
    return [
        (Run, (Run.end < cutoff) & (Run.created_at < cutoff)),
        (Forecast, (Forecast.end < cutoff) & (Forecast.posted_at < cutoff)),
        (Declaration, (Declaration.valid_until < cutoff) & (Declaration.declared_at < cutoff)),
        (DeclaredCurve, DeclaredCurve.is_replaced_by(cutoff)),
        (Override, (Override.end < cutoff) & (Override.created_at < cutoff)),
        (FleetOverride, (FleetOverride.end < cutoff) & (FleetOverride.created_at < cutoff)),
        (CsipEvent, CsipEvent.end < cutoff),
        (CsipDevice, CsipDevice.removed_at < cutoff),
        (Allocation, (Allocation.end < cutoff) & (Allocation.made_at < cutoff)),
        (
            TransformerReading,
            (TransformerReading.start < cutoff) & (TransformerReading.received_at < cutoff),
        ),
        (ReadingBlock, old_readings),
        (MeterUpload, MeterUpload.received_at < cutoff),
        (PastRegistration, PastRegistration.until < cutoff),
        (NetworkUpload, replaced_upload),
        (Receipt, Receipt.created_at < now - RECEIPTS_KEPT),
        (AuditEntry, AuditEntry.time < now - timedelta(days=settings.audit_retention_days)),
    ]


def remove_some(session: Session, table: type[Table], condition: ColumnElement[bool]) -> bool:
    """Few enough rows for a short transaction, which locks no feeder. True if there may be more."""
    if table is Run:
        return _remove_some_runs(session, condition)
    return _remove(session, table, condition, _ROWS_AT_ONCE) == _ROWS_AT_ONCE


def _remove_some_runs(session: Session, condition: ColumnElement[bool]) -> bool:
    """One run can hold hundreds of thousands of envelopes, so its designs go first, in parts."""
    oldest = select(Run.id).where(condition).order_by(Run.end).limit(_DESIGNS_AT_ONCE)
    if not (run_ids := session.scalars(oldest.with_for_update(skip_locked=True)).all()):
        return False
    removed = _remove(session, Design, Design.run_id.in_(run_ids), _DESIGNS_AT_ONCE)
    is_empty = Run.id.in_(run_ids) & ~exists().where(Design.run_id == Run.id)
    return bool(removed + _remove(session, Run, is_empty, len(run_ids)))


def _remove(session: Session, table: type[Table], condition: ColumnElement[bool], most: int) -> int:
    """Rows that another transaction holds are left for later."""
    key: tuple[Any, ...] = table.__mapper__.primary_key
    some = select(*key).where(condition).limit(most).with_for_update(of=table, skip_locked=True)
    removal = delete(table).where(tuple_(*key).in_(some.correlate(None)))
    return session.connection().execute(removal).rowcount
