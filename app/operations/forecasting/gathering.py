"""Reading what a refresh works on. It takes a while, so it holds no lock."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at, intervals_over
from app.operations.envelopes.overrides import overrides_over
from app.operations.forecasting.due import BEYOND_HORIZON
from app.operations.forecasting.messages import (
    Context,
    Powers,
    RefreshCall,
    SourceEstimates,
    Voltages,
)
from app.operations.forecasting.recording import setup_of
from app.operations.inputs.capabilities import declarations_over
from app.operations.inputs.customers import load_customers
from app.operations.inputs.given_curves import CurveError
from app.operations.inputs.inverters import Inverters
from app.operations.inputs.meter_history import latest_readings, meter_history
from app.operations.inputs.switching import Models
from app.operations.inputs.transformer_readings import last_transformer_reading, transformer_history
from app.operations.publications import SERVED_ENVELOPE, figure, overlapping
from app.schemas.sky import Roof, Sky
from app.store.forecasting import Learning
from app.store.tables import Customer, CustomerSet, Feeder, Json, Publication
from app.tables.meters.history import Floats, MeterHistory
from solver_core.forecasting.loads import HISTORY_DAYS
from solver_core.formats.case import Policy

VOLTAGE_SPAN = timedelta(days=28)
_WINDOWS_BACK = 6  # of `HISTORY_DAYS` each, which reaches last year's meter file


def gather(session: Session, feeder_id: str, now: datetime) -> RefreshCall | None:
    """None if the feeder has been deleted."""
    feeder, learning = session.get(Feeder, feeder_id), session.get(Learning, feeder_id)
    if feeder is None or learning is None:
        return None
    setup, customers = setup_of(feeder), [*load_customers(session, feeder).values()]
    latest = latest_readings(session, feeder.id)
    voltages = _voltages(session, feeder, learning, latest and latest.end, now)
    starts: list[datetime] = []
    last_read: dict[str, datetime] = {}
    history: Powers | bytes | None = None
    if setup.is_automatic:
        ahead = Span(now, now + feeder.horizon + BEYOND_HORIZON)
        starts = [each.start for each in intervals_over(ahead, feeder.interval)]
    if feeder.needs_history:
        meters = _best_window(session, feeder, min(latest.end, now), last_read) if latest else None
        history = _powers(session, feeder, learning, customers, meters, now) or learning.history
    context = Context(setup, now, [each.id for each in customers], starts, last_read)
    return RefreshCall(context, voltages, history, _stated_sky(session, feeder, customers, now))


def _stated_sky(
    session: Session, feeder: Feeder, customers: Sequence[Customer], now: datetime
) -> Sky | None:
    """With every roof that the register names and that has a device, whatever was found before."""
    if not feeder.counts_on_sky:
        return None
    declared = _declared(session, feeder, Span(now, now + feeder.horizon))
    roofs = {
        each.id: Roof(each.solar_kwp, declared[each.id][0])
        for each in customers
        if each.solar_kwp and declared[each.id][0] and not declared[each.id][1]
    }
    return Sky.of(Policy(**feeder.policy), roofs)


def _voltages(
    session: Session,
    feeder: Feeder,
    learning: Learning,
    last_meter_reading: datetime | None,
    now: datetime,
) -> Voltages | None:
    ends = [*filter(None, (last_meter_reading, last_transformer_reading(session, feeder.id)))]
    if not ends:
        return None
    period = setup_of(feeder).period
    end = interval_at(min(max(ends), now), period).start
    span = Span(end - VOLTAGE_SPAN, end)
    models = Models(session, feeder, span.start)
    upload = models.standing
    meters = meter_history(session, feeder.id, span, period, upload.customer_ids)
    at_buses = transformer_history(session, feeder.id, span, period)
    # Only the standing model is learnt from, and readings from a switched network don't fit it.
    for stretch, holding in models.stretches():
        if holding.uploads != [upload]:
            for volts in (meters.voltage_v, *at_buses.values()):
                volts[_rows(stretch, span, period)] = np.nan
    if all(np.isnan(volts).all() for volts in (meters.voltage_v, *at_buses.values())):
        return None
    try:
        curves = Inverters(session, feeder, Span(now, now + period)).curves_at(now, upload)
    except CurveError:  # designs report it
        curves = {}
    declared = _declared(session, feeder, Span(span.start, now + period))
    assert upload.imported is not None
    return Voltages(
        meters=meters,
        at_buses=at_buses,
        capability_kw=[max(declared[name]) for name in meters.customer_ids],
        curves={name: [*curve.points] for name, curve in curves.items()},
        network=upload.imported,
        network_digest=upload.digest,
        before=SourceEstimates.model_validate(learning.source) if learning.source else None,
    )


def _midnight(moment: datetime, feeder: Feeder, days_before: int = 0) -> datetime:
    zone = ZoneInfo(feeder.timezone)
    day = moment.astimezone(zone).date() - timedelta(days=days_before)
    return datetime.combine(day, time(), zone).astimezone(UTC)


def _best_window(
    session: Session, feeder: Feeder, end: datetime, last_read: dict[str, datetime]
) -> MeterHistory:
    """The latest readings, unless older ones cover over twice the customers. Fills in `last_read`.

    So one live inverter doesn't displace a whole street's meter file.
    """
    period, best, most = setup_of(feeder).period, None, 0
    for _ in range(_WINDOWS_BACK):
        span = Span(_midnight(end, feeder, HISTORY_DAYS), end)
        meters = meter_history(session, feeder.id, span, period)
        is_known = np.isfinite(meters.site_kw)
        columns = np.flatnonzero(is_known.any(axis=0))
        if best is None or len(columns) > 2 * most:
            best, most = meters, len(columns)
        for column in columns:
            read_until = meters.starts[np.flatnonzero(is_known[:, column])[-1]] + period
            last_read.setdefault(meters.customer_ids[column], read_until)
        if 2 * most >= len(meters.customer_ids):
            break
        end = span.start
    assert best is not None
    return best


def _powers(
    session: Session,
    feeder: Feeder,
    learning: Learning,
    customers: Sequence[Customer],
    meters: MeterHistory | None,
    now: datetime,
) -> Powers | None:
    """None if there are none from before today, or the stored history came from these."""
    if meters is None:
        return None
    today = _midnight(now, feeder)
    starts = [start for start in meters.starts if start < today]
    site_kw = meters.site_kw[: len(starts)].copy()
    if np.isnan(site_kw).all():
        return None
    # A device is declared some time after it is installed, so every declaration counts throughout.
    declared = _declared(session, feeder, Span(starts[0], now + feeder.horizon + BEYOND_HORIZON))
    devices = [_devices(each, *declared[each.id]) for each in customers]
    max_export_kw = [declared[each.id][0] for each in customers]
    period = setup_of(feeder).period
    described = (meters.customer_ids, devices, max_export_kw, feeder.timezone, starts[0], period)
    digest = hashlib.sha256(str(described).encode() + site_kw.round(3).tobytes()).hexdigest()
    if digest == learning.history_digest:
        return None
    roofs = {each.id: at for at, each in enumerate(customers) if devices[at] == "SOLAR"}
    span = Span(starts[0], starts[-1] + period)
    limit_kw = _served_limits(session, feeder, customers, roofs, span)
    # An override caps the inverter and not the meter, so no reading shows whether it held.
    for override in overrides_over(session, [feeder.id], span)[feeder.id]:
        held = Span(override.start, min(override.end, override.lifted_at or override.end))
        named = [at for name, at in roofs.items() if name in (override.customers or roofs)]
        site_kw[_rows(held, span, period), named] = np.nan
    return Powers(digest, starts, site_kw, limit_kw, devices, max_export_kw)


def _declared(session: Session, feeder: Feeder, span: Span) -> dict[str, tuple[float, float]]:
    """The most export and import that each customer has declared."""
    most_kw: dict[str, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    for each in declarations_over(session, feeder, span):
        said: Json = each.capability
        export_kw, import_kw = most_kw[each.customer_id]
        most_kw[each.customer_id] = (
            max(export_kw, said["max_export_kw"]),
            max(import_kw, said["max_import_kw"]),
        )
    return most_kw


def _devices(customer: Customer, export_kw: float, import_kw: float) -> str:
    if export_kw and not import_kw:
        return "SOLAR"
    return "OTHER" if import_kw or customer.has_device else "NONE"


def _rows(part: Span, span: Span, period: timedelta) -> slice:
    first, last = (part.start - span.start) // period, -((span.start - part.end) // period)
    return slice(max(first, 0), max(last, 0))


def _served_limits(
    session: Session,
    feeder: Feeder,
    customers: Sequence[Customer],
    roofs: dict[str, int],
    span: Span,
) -> Floats:
    """(periods, customers) the least export limit at the meter: a design's, or the fallback."""
    period = setup_of(feeder).period
    limit_kw = np.full((span.length // period, len(customers)), np.nan)
    for start, end, name, site_export_kw in session.execute(
        select(Publication.start, Publication.end, CustomerSet.customer_id)
        .add_columns(figure(SERVED_ENVELOPE, "site_export_kw"))
        .join(CustomerSet, CustomerSet.design_id == Publication.design_id)
        .where(overlapping(feeder.id, span), CustomerSet.customer_id.in_(roofs))
    ):
        own_kw = limit_kw[_rows(Span(start, end), span, period), roofs[name]]
        np.fmin(own_kw, site_export_kw, out=own_kw)
    return np.where(np.isnan(limit_kw), [each.fallback_export_kw for each in customers], limit_kw)
