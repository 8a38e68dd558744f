"""A feeder's stored readings as arrays, to forecast from."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from app.intervals import Span, interval_at
from app.operations.access import LOCAL_OPERATOR, visible_customers
from app.store.reading_blocks import (
    IS_ESTIMATED,
    LONGEST_BLOCK,
    RECORD,
    RECORD_FIELDS,
    Record,
    decompressed,
)
from app.store.readings import ReadingBlock
from app.store.tables import Customer, Feeder

if TYPE_CHECKING:
    from app.tables.meters.history import MeterHistory


class LatestReadings(NamedTuple):
    received_at: datetime  # when the feeder last received any
    end: datetime  # of the reading that ends last


def latest_readings(session: Session, feeder_id: str) -> LatestReadings | None:
    """None if the feeder has no readings. It is cheap enough to ask on every tick."""
    own = ReadingBlock.feeder_id == feeder_id
    received_at, last_start = session.execute(
        select(
            select(func.max(ReadingBlock.received_at)).where(own).scalar_subquery(),
            select(func.max(ReadingBlock.start)).where(own).scalar_subquery(),
        )
    ).one()
    if last_start is None:
        return None
    last_ones = ReadingBlock.start > last_start - LONGEST_BLOCK
    end = session.scalar(select(func.max(ReadingBlock.end)).where(own, last_ones))
    return LatestReadings(received_at, end) if end else None


# When a feeder last received any readings: a column to select beside it, for a whole fleet at once.
LAST_RECEIVED_AT = (
    select(func.max(ReadingBlock.received_at))
    .where(ReadingBlock.feeder_id == Feeder.id)
    .correlate(Feeder)
    .scalar_subquery()
)


def meter_history(
    session: Session,
    feeder_id: str,
    span: Span,
    interval: timedelta,
    only: Sequence[str] | None = None,
) -> "MeterHistory":
    """Every interval that overlaps the span, for the present customers in the network's order.

    `only` names some of them instead. Readings that their file flagged as estimated are left out.
    """
    # Loaded only here, to keep numpy out of the API's start-up.
    import numpy as np

    from app.tables.meters.history import MeterHistory

    present = select(Customer.id).where(visible_customers(LOCAL_OPERATOR, feeder_id))
    customer_ids = (
        session.scalars(present.order_by(Customer.position)).all() if only is None else only
    )
    history = MeterHistory.unknown(span, interval, customer_ids)
    whole = Span(interval_at(span.start, interval).start, span.end + interval)
    query = select(
        ReadingBlock.customer_id, ReadingBlock.start, ReadingBlock.length_us, ReadingBlock.content
    ).where(ReadingBlock.feeder_id == feeder_id, ReadingBlock.reaches(whole))
    if only is not None:
        query = query.where(ReadingBlock.customer_id.in_(only))
    blocks = defaultdict(list)
    for customer_id, start, length_us, content in session.execute(query):
        blocks[customer_id].append((start.timestamp(), length_us / 1e6, content))
    for column, customer_id in enumerate(customer_ids):
        if customer_id not in blocks:
            continue
        firsts_s, lengths_s, contents = zip(*blocks[customer_id], strict=True)
        pieces = [decompressed(content) for content in contents]
        records = np.frombuffer(b"".join(pieces), RECORD_FIELDS)
        block = np.repeat(np.arange(len(pieces)), [len(each) // RECORD.size for each in pieces])
        is_measured = records["flags"] & IS_ESTIMATED == 0
        records, block = records[is_measured], block[is_measured]
        length_s = np.array(lengths_s)[block]
        starts_s = np.array(firsts_s)[block] + records["period"] * length_s
        figures = {name: records[name] for name in Record._fields}
        history.fill(column, interval, starts_s, starts_s + length_s, figures)
    return history
