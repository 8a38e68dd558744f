"""A feeder's stored readings as arrays, to forecast from."""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at
from app.operations.access import LOCAL_OPERATOR, visible_customers
from app.schemas.measurements import LONGEST_READING
from app.store.tables import Customer, Measurement

if TYPE_CHECKING:
    from app.tables.meters.history import MeterHistory


class LatestReadings(NamedTuple):
    received_at: datetime  # when the feeder last received any
    end: datetime  # of the reading that ends last


def latest_readings(session: Session, feeder_id: str) -> LatestReadings | None:
    """None if the feeder has no readings. It is cheap enough to ask on every tick."""
    newest = select(func.max(Measurement.received_at), func.max(Measurement.end))
    received_at, end = session.execute(newest.where(Measurement.feeder_id == feeder_id)).one()
    return received_at and LatestReadings(received_at, end)


def meter_history(
    session: Session, feeder_id: str, span: Span, interval: timedelta
) -> "MeterHistory":
    """Every interval that overlaps the span, for the present customers in the network's order.

    Readings that their file flagged as estimated are left out.
    """
    # Loaded only here, to keep numpy out of the API's start-up.
    import numpy as np

    from app.tables.meters.history import MeterHistory

    present = select(Customer.id).where(visible_customers(LOCAL_OPERATOR, feeder_id))
    customer_ids = session.scalars(present.order_by(Customer.position)).all()
    history = MeterHistory.unknown(span, interval, customer_ids)
    names = ("site_kw", "site_kvar", "voltage_v")
    query = select(
        Measurement.customer_id,
        Measurement.start,
        Measurement.end,
        *(getattr(Measurement, name) for name in names),
    ).where(
        Measurement.feeder_id == feeder_id,
        Measurement.start > interval_at(span.start, interval).start - LONGEST_READING,
        Measurement.start < span.end + interval,
    )
    rows = defaultdict(list)
    for customer_id, start, end, *figures in session.execute(query):
        rows[customer_id].append((start.timestamp(), end.timestamp(), *figures))
    for column, customer_id in enumerate(customer_ids):
        if customer_id in rows:
            starts_s, ends_s, *values = np.array(rows[customer_id], dtype=float).T
            history.fill(column, interval, starts_s, ends_s, dict(zip(names, values, strict=True)))
    return history
