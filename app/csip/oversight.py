"""What the operator sees of CSIP-AUS: the devices, their controls, and the subscriptions."""

from sqlalchemy import literal, select, tuple_
from sqlalchemy.orm import Session

from app.intervals import Span
from app.operations.access import Principal, within_tags
from app.operations.paging import BY_NAME_AND_TIME, BY_NUMBER, PageRequest
from app.schemas.common import Page
from app.schemas.csip import CsipControl, CsipDeviceState, CsipSubscriptionState
from app.store.columns import UtcDateTime
from app.store.csip import SERVES, CsipDevice, CsipEvent, CsipSubscription
from app.store.tables import Customer


def list_known_devices(
    session: Session, principal: Principal, waiting: bool | None, page: PageRequest
) -> Page[CsipDeviceState]:
    query = (
        select(CsipDevice, Customer.feeder_id, Customer.id)
        .outerjoin_from(CsipDevice, Customer, SERVES)
        .where(CsipDevice.removed_at.is_(None), CsipDevice.id > (page.after(BY_NUMBER) or 0))
        .where(within_tags(principal, Customer.feeder_id))
    )
    if waiting is not None:
        query = query.where(Customer.id.is_(None) if waiting else Customer.id.is_not(None))
    found = session.execute(query.order_by(CsipDevice.id).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row[0].id)
    items = [
        CsipDeviceState(
            lfdi=record.lfdi,
            aggregator=record.aggregator or None,
            connection_point_id=record.connection_point_id,
            feeder=feeder_id,
            customer=customer_id,
            registered_at=record.registered_at,
            output_kw=record.output_kw,
            output_at=record.output_at,
            ignored_limits=record.ignored_limits,
        )
        for record, feeder_id, customer_id in rows
    ]
    return Page(items=items, next=cursor)


def list_issued_controls(
    session: Session, customer: Customer, span: Span, page: PageRequest
) -> Page[CsipControl]:
    """In the order in which they were issued."""
    order = (CsipEvent.created_at, CsipEvent.mrid)
    query = (
        select(CsipEvent, CsipDevice.lfdi)
        .join_from(CsipEvent, CsipDevice)
        .where(CsipEvent.feeder_id == customer.feeder_id, CsipEvent.customer_id == customer.id)
        .where(CsipEvent.end > span.start, CsipEvent.start < span.end)
    )
    if after := page.after(BY_NAME_AND_TIME):
        last = tuple_(literal(after[1], UtcDateTime), literal(after[0]))
        query = query.where(tuple_(*order) > last)
    found = session.execute(query.order_by(*order).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: (row[0].mrid, row[0].created_at))
    return Page(items=[_describe(event, lfdi) for event, lfdi in rows], next=cursor)


def list_all_subscriptions(
    session: Session, principal: Principal, failing: bool | None, page: PageRequest
) -> Page[CsipSubscriptionState]:
    query = select(CsipSubscription).where(CsipSubscription.id > (page.after(BY_NUMBER) or 0))
    query = query.where(within_tags(principal, CsipSubscription.feeder_id))
    if failing is not None:
        query = query.where((CsipSubscription.failures > 0) == failing)
    found = session.scalars(query.order_by(CsipSubscription.id).limit(page.rows_to_fetch)).all()
    rows, cursor = page.cut(found, lambda row: row.id)
    return Page(items=[CsipSubscriptionState.model_validate(row) for row in rows], next=cursor)


def _describe(event: CsipEvent, lfdi: str) -> CsipControl:
    return CsipControl(
        mrid=event.mrid,
        lfdi=lfdi,
        start=event.start,
        end=event.end,
        site_export_kw=event.site_export_w / 1000,
        site_import_kw=event.site_import_w / 1000,
        export_kw=None if event.export_w is None else event.export_w / 1000,
        import_kw=None if event.import_w is None else event.import_w / 1000,
        disconnect=event.disconnect,
        ramp_s=event.ramp_s,
        fetched_at=event.fetched_at,
        created_at=event.created_at,
        cancelled_at=event.cancelled_at,
        responses=event.responses,
    )
