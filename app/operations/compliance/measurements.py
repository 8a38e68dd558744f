"""Storing and listing readings. They are no input of a design, so they need no feeder's lock."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import TypeAdapter
from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from app.errors import NotFoundError
from app.intervals import Span, rfc3339
from app.operations.access import Principal, find_customer, visible_customers
from app.operations.compliance.block_reading import Stored, blocks_in
from app.operations.compliance.block_writing import Changes, NewBlock, write_blocks
from app.operations.inputs.meter_sites import meter_sites
from app.operations.paging import PageRequest
from app.schemas.common import Page, Text, Time
from app.schemas.keys import Role
from app.schemas.measurements import Reading, ReadingsReceipt, StoredReading
from app.store.reading_blocks import Record, microseconds, moment_at, packed, place_of
from app.store.readings import ReadingBlock
from app.store.tables import Customer, Feeder
from app.tables.faults import CellError
from app.tables.meters.nights import NIGHT_ENDS_S, Night, night_warnings
from app.tables.meters.sites import UNKNOWN, Site, Sites
from solver_core.errors import InputError, InputProblem
from solver_core.formats.result import Notice
from solver_core.notices import count_of, some_of

_CLOCK_SKEW = timedelta(minutes=5)
_BY_PLACE = TypeAdapter[tuple[datetime, str, datetime]](tuple[Time, Text, Time])

Owner = tuple[str, str]  # feeder, customer


def post_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder | None,
    readings: Sequence[Reading],
    now: datetime,
) -> ReadingsReceipt:
    """Check readings against the principal's customers, on one feeder or all, and store them."""
    sites = meter_sites(session, principal, feeder, {each.customer for each in readings})
    owned = list(zip(_sites_of(readings, sites), readings, strict=True))
    by_owner = [((site.feeder_id, site.id), reading) for site, reading in owned]
    return _store(session, principal, by_owner, list(doubts_about(owned)), now)


def store_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    readings: Sequence[Reading],
    warnings: Sequence[Notice],
    now: datetime,
) -> ReadingsReceipt:
    """For readings that have been checked."""
    by_owner = [((feeder.id, each.customer), each) for each in readings]
    return _store(session, principal, by_owner, warnings, now)


def receipt_of(
    count: int,
    owners: Collection[Owner],
    span: Span,
    changes: Changes,
    warnings: Sequence[Notice],
    now: datetime,
) -> ReadingsReceipt:
    warnings = [*warnings]
    if changes.overruled:
        message = f"the operator's figures were kept for {count_of(changes.overruled, 'reading')}"
        warnings.append(Notice(code="overruled", message=message))
    if span.end > now + _CLOCK_SKEW:
        until = rfc3339(span.end)
        message = f"readings run until {until}, which is to come: check the clock and zone"
        warnings.append(Notice(code="in_the_future", message=message))
    return ReadingsReceipt(
        readings=count,
        replaced=changes.replaced,
        customers=len(owners),
        feeders=sorted({feeder_id for feeder_id, _ in owners}),
        start=span.start,
        end=span.end,
        warnings=warnings,
    )


def is_audited(principal: Principal, receipt: ReadingsReceipt) -> bool:
    """A fleet's readings would swamp the log, and each names its sender already."""
    return principal.role is Role.OPERATOR or receipt.replaced > 0


def list_readings(
    session: Session,
    principal: Principal,
    feeder: Feeder,
    span: Span,
    page: PageRequest,
    customer_id: str | None,
) -> Page[StoredReading]:
    visible = select(Customer.id).where(visible_customers(principal, feeder.id))
    having: ColumnElement[bool] = ReadingBlock.customer_id.in_(visible)
    if customer_id is not None:
        find_customer(session, principal, feeder.id, customer_id)
        having = ReadingBlock.customer_id == customer_id
    last = (-1, "", 0)
    if after := page.after(_BY_PLACE):
        last = (microseconds(after[0]), after[1], microseconds(after[2]))
        span = Span(max(span.start, after[0]), span.end)
    found: list[Stored] = []
    waiting: list[Stored] = []  # until no later block can have an earlier reading
    for start, readings in blocks_in(session, feeder.id, span, having):
        while waiting and waiting[0].start_us < microseconds(start):
            found.append(heapq.heappop(waiting))
        if len(found) >= page.rows_to_fetch:
            break
        for each in readings:
            if each[:3] > last:
                heapq.heappush(waiting, each)
    found += heapq.nsmallest(page.rows_to_fetch, waiting)
    rows, cursor = page.cut(
        found[: page.rows_to_fetch], lambda row: (row.span.start, row.customer_id, row.span.end)
    )
    return Page(items=[_describe(row) for row in rows], next=cursor)


def _describe(stored: Stored) -> StoredReading:
    return StoredReading(
        customer=stored.customer_id,
        start=stored.span.start,
        end=stored.span.end,
        site_kw=stored.record.site_kw,
        site_kvar=stored.figure("site_kvar"),
        voltage_v=stored.figure("voltage_v"),
        controlled_kw=stored.figure("controlled_kw"),
        estimated=stored.is_estimated,
        reported_by=Role(stored.reported_by),
        received_at=moment_at(stored.record.received_us),
    )


def _store(
    session: Session,
    principal: Principal,
    readings: Sequence[tuple[Owner, Reading]],
    warnings: Sequence[Notice],
    now: datetime,
) -> ReadingsReceipt:
    blocks = blocks_of(readings, now)
    write_blocks(session, principal, blocks, now, changes := Changes())
    return receipt_for(readings, changes, warnings, now)


def receipt_for(
    readings: Sequence[tuple[Owner, Reading]],
    changes: Changes,
    warnings: Sequence[Notice],
    now: datetime,
) -> ReadingsReceipt:
    span = Span(min(each.start for _, each in readings), max(each.end for _, each in readings))
    return receipt_of(len(readings), {owner for owner, _ in readings}, span, changes, warnings, now)


def blocks_of(readings: Sequence[tuple[Owner, Reading]], now: datetime) -> list[NewBlock]:
    records: defaultdict[tuple[Owner, int, int], dict[int, Record]] = defaultdict(dict)
    now_us = microseconds(now)
    for owner, reading in readings:
        start_us = microseconds(reading.start)
        length_us = microseconds(reading.end) - start_us
        first_us, period = place_of(start_us, length_us)
        figures = (reading.site_kw, reading.site_kvar, reading.voltage_v, None, None)
        known = (math.nan if each is None else each for each in figures)
        records[owner, first_us, length_us][period] = Record(period, 0, 0, now_us, *known)
    return [
        NewBlock(
            feeder_id,
            moment_at(first_us),
            customer_id,
            length_us,
            moment_at(first_us + (max(own) + 1) * length_us),
            packed(sorted(own.values())),
        )
        for ((feeder_id, customer_id), first_us, length_us), own in records.items()
    ]


def _sites_of(readings: Sequence[Reading], sites: Sites) -> list[Site]:
    by_name: dict[str, Site | str] = {}
    refusal = InputError
    for name in dict.fromkeys(each.customer for each in readings):
        try:
            by_name[name] = sites.find(name)
        except CellError as error:
            is_unknown = error.cause == UNKNOWN
            by_name[name] = f"there is no customer {name!r}" if is_unknown else error.message
            refusal = NotFoundError if is_unknown and sites.has_hidden else refusal
    found, faults = [], []
    first_at: dict[tuple[Site, datetime, datetime], int] = {}
    for index, reading in enumerate(readings):
        if isinstance(site := by_name[reading.customer], str):
            faults.append(InputProblem(f"readings[{index}].customer", site))
        elif (first := first_at.setdefault((site, reading.start, reading.end), index)) != index:
            message = f"has the same customer, start and end as readings[{first}]"
            faults.append(InputProblem(f"readings[{index}]", message))
        else:
            found.append(site)
    if faults:
        raise refusal(*faults)
    return found


def doubts_about(readings: Sequence[tuple[Site, Reading]]) -> Iterator[Notice]:
    """A program has named the unit and the sign in each key, so it is believed."""
    if names := some_of(s.id for s, each in readings if abs(each.site_kw) > s.plausible_kw):
        message = f"site_kw is so large that it looks like watts for {names}"
        yield Notice(code="looks_like_watts", message=message)
    nights: defaultdict[str, Night] = defaultdict(lambda: Night(0, 0))
    for site, each in readings:
        local, length_s = (
            each.start.astimezone(ZoneInfo(site.timezone)),
            (each.end - each.start).total_seconds(),
        )
        if local.hour * 3600 + local.minute * 60 + length_s <= NIGHT_ENDS_S:
            measured_s, exporting_s = nights[site.id]
            nights[site.id] = Night(
                measured_s + length_s, exporting_s + length_s * (each.site_kw > 0)
            )
    yield from night_warnings(nights, fewest=2)  # one device's battery may well export at night
