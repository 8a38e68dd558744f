"""How far an override has got: which devices have fetched it, responded, and complied."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Select, and_, case, func, or_, select, union
from sqlalchemy.orm import Mapped, Session

from app.errors import not_found
from app.intervals import LONGEST_INTERVAL
from app.operations.access import Principal, within_tags
from app.operations.envelopes.caps import holds_for
from app.operations.envelopes.fleet_overrides import visible_orders
from app.schemas.compliance import DEFAULT_TOLERANCE_KW
from app.schemas.overrides import OverrideProgress
from app.store.csip import IS_CONNECTED, IS_PRESENT, CsipDevice, CsipEvent
from app.store.tables import Customer, FleetOverride, Override

Place = tuple[str, str]  # a feeder and a customer


class _Latest(NamedTuple):
    """A control's limits, and the device's latest readings if they were taken under it."""

    site_export_w: int
    site_import_w: int
    export_w: int | None
    import_w: int | None
    site_kw: float | None
    output_kw: float | None


def progress_of(session: Session, principal: Principal, override_id: str) -> OverrideProgress:
    """Of an override for one feeder or for many, on the feeders that the principal sees."""
    is_visible = within_tags(principal, Override.feeder_id)
    for_many = select(FleetOverride).filter_by(id=override_id).where(visible_orders(principal))
    for_one = select(Override).filter_by(id=override_id).where(is_visible)
    order = session.scalar(for_many) or session.scalar(for_one)
    if order is None:
        raise not_found("override", override_id)
    is_part = and_(
        or_(Override.id == override_id, Override.fleet_override_id == override_id),
        Override.lifted_at.is_not_distinct_from(order.lifted_at),
        is_visible,
    )
    parts = {each.feeder_id: each for each in session.scalars(select(Override).where(is_part))}
    covered = (
        select(Customer.feeder_id, Customer.id)
        .join(Override, and_(Override.feeder_id == Customer.feeder_id, is_part))
        .where(IS_PRESENT)
    )

    def places(query: Any) -> set[Place]:
        rows = session.execute(query)
        return {(f, name) for f, name in rows if f in parts and holds_for(parts[f], name)}

    on_csip = union(
        covered.where(Customer.lfdi.is_not(None)), covered.join(CsipDevice, IS_CONNECTED)
    )
    devices = places(on_csip)
    sent = (
        select(CsipEvent.feeder_id, CsipEvent.customer_id)
        .join_from(CsipEvent, Override, and_(Override.feeder_id == CsipEvent.feeder_id, is_part))
        .where(CsipEvent.override_ids.contains(Override.id), CsipEvent.fetched_at.is_not(None))
        .where(CsipEvent.end > max(order.start, order.created_at))
        .where(CsipEvent.start < order.end + LONGEST_INTERVAL)
    )
    caps_import = order.import_kw is not None or order.consumption_kw is not None
    verdicts = [
        _is_within(_Latest(*row[2:]), caps_import=caps_import)
        for row in _latest_readings(session, sent)
        if (row[0], row[1]) in devices
    ]
    return OverrideProgress(
        customers=len(places(covered.where(Customer.has_device)) | devices),
        devices=len(devices),
        fetched=len(places(sent.distinct()) & devices),
        responded=len(places(sent.where(CsipEvent.acknowledged).distinct()) & devices),
        complied=verdicts.count(True),
        exceeded=verdicts.count(False),
    )


def _latest_readings(session: Session, sent: Select[str, str]) -> Sequence[Sequence[Any]]:
    """For each customer, the newest of those controls that has a latest reading under it."""
    at_site, at_device = _is_under_it(CsipDevice.site_from), _is_under_it(CsipDevice.output_from)
    limits = (getattr(CsipEvent, name) for name in _Latest._fields[:4])
    rows = session.execute(
        sent.add_columns(*limits)
        .add_columns(case((at_site, CsipDevice.site_kw)), case((at_device, CsipDevice.output_kw)))
        .join(CsipDevice, CsipDevice.id == CsipEvent.device_id)
        .where(or_(at_site, at_device))
        .order_by(CsipEvent.start)
    )
    return list({(row[0], row[1]): row for row in rows}.values())


def _is_under_it(reading_start: Mapped[datetime | None]) -> ColumnElement[bool]:
    return and_(
        reading_start >= CsipEvent.start,
        reading_start >= CsipEvent.fetched_at,
        reading_start < CsipEvent.end,
        reading_start < func.coalesce(CsipEvent.cancelled_at, CsipEvent.end),
    )


def _is_within(latest: _Latest, *, caps_import: bool) -> bool | None:
    """None where it can't be told. A limit at the meter never forces a device to act."""

    def passes(power_kw: float | None, sign: int, limit_w: int | None) -> bool:
        if power_kw is None or limit_w is None:
            return False
        return sign * power_kw > limit_w / 1000 + DEFAULT_TOLERANCE_KW

    site_kw, output_kw = latest.site_kw, latest.output_kw
    if passes(output_kw, 1, latest.export_w) or passes(output_kw, -1, latest.import_w):
        return False
    if passes(site_kw, 1, latest.site_export_w):
        return output_kw is not None and not passes(output_kw, 1, 0)
    if passes(site_kw, -1, latest.site_import_w):
        if output_kw is not None:
            return not passes(output_kw, -1, 0)
        return None if caps_import else True  # it may all be the home's own load
    if site_kw is None and latest.export_w is None and latest.import_w is None:
        return None
    return True
