"""Stored readings, one by one."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, select, tuple_
from sqlalchemy.orm import Session

from app.intervals import Span
from app.store.reading_blocks import IS_ESTIMATED, Record, microseconds, moment_at, unpacked
from app.store.readings import ReadingBlock

_BLOCKS_AT_ONCE = 2000


class Stored(NamedTuple):
    """They sort by their start, their customer and their end."""

    start_us: int
    customer_id: str
    end_us: int
    reported_by: str  # the role
    record: Record

    @property
    def span(self) -> Span:
        return Span(moment_at(self.start_us), moment_at(self.end_us))

    @property
    def is_estimated(self) -> bool:
        return bool(self.record.flags & IS_ESTIMATED)

    def figure(self, name: str) -> float | None:
        value: float = getattr(self.record, name)
        return None if math.isnan(value) else value


def readings_in(session: Session, feeder_id: str, span: Span) -> Iterator[Stored]:
    """Those that overlap the span, in no order."""
    for _, readings in blocks_in(session, feeder_id, span):
        yield from readings


def blocks_in(
    session: Session, feeder_id: str, span: Span, *having: ColumnElement[bool]
) -> Iterator[tuple[datetime, list[Stored]]]:
    """Each block's start, in order, and those of its readings that overlap the span."""
    order = (ReadingBlock.start, ReadingBlock.customer_id, ReadingBlock.length_us)
    query = (
        select(*order, ReadingBlock.senders, ReadingBlock.content)
        .where(ReadingBlock.feeder_id == feeder_id, ReadingBlock.reaches(span), *having)
        .order_by(*order)
        .limit(_BLOCKS_AT_ONCE)
    )
    since_us, until_us = map(microseconds, span)
    rows = session.execute(query).all()
    while rows:
        for start, customer_id, length_us, senders, content in rows:
            roles = [sender.partition(":")[0] for sender in senders.split()]
            first_us = microseconds(start)
            readings = [
                Stored(start_us, customer_id, start_us + length_us, roles[each.sender], each)
                for each in unpacked(content)
                if since_us - length_us
                < (start_us := first_us + each.period * length_us)
                < until_us
            ]
            yield start, readings
        if len(rows) < _BLOCKS_AT_ONCE:
            return
        rows = session.execute(query.where(tuple_(*order) > tuple(rows[-1][:3]))).all()
