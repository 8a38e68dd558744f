"""Adding new readings to the stored blocks, and the rules by which one replaces another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import NamedTuple

from sqlalchemy import insert, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import BusyError
from app.operations.access import Principal
from app.schemas.keys import Role
from app.store.database import insert_or_update
from app.store.reading_blocks import (
    HAS_IMPORT,
    IS_ESTIMATED,
    Record,
    moment_at,
    packed,
    unpacked,
)
from app.store.readings import ReadingBlock
from app.store.tables import Json

_BLOCKS_AT_ONCE = 500
_figures = attrgetter("site_kw", "site_kvar", "voltage_v", "controlled_kw")


class NewBlock(NamedTuple):
    """Its records all name the sender 0."""

    feeder_id: str
    start: datetime
    customer_id: str
    length_us: int
    end: datetime
    content: bytes


@dataclass
class Changes:
    replaced: int = 0
    overruled: int = 0


def write_blocks(
    session: Session,
    principal: Principal,
    blocks: Sequence[NewBlock],
    received_at: datetime,
    changes: Changes,
) -> None:
    """Raises `BusyError` if another writer begins one of the same blocks meanwhile."""
    sender = f"{principal.role}:{principal.key_id}"
    # One order, so that writers can't deadlock.
    in_order = sorted(blocks, key=lambda block: (block.feeder_id, block.customer_id, block[1:4]))
    for at in range(0, len(in_order), _BLOCKS_AT_ONCE):
        some = in_order[at : at + _BLOCKS_AT_ONCE]
        stored, added, changed = _locked(session, some), [], []
        for block in some:
            row = block._asdict() | {"received_at": received_at, "senders": sender}
            if old := stored.get(block[:4]):
                changed.append(row | _merged(block, sender, old, changes))
            else:
                added.append(row)
        insert_or_update(session, ReadingBlock, changed)
        try:
            if added:
                session.connection().execute(insert(ReadingBlock), added)
        except IntegrityError:
            raise BusyError from None


def _locked(
    session: Session, blocks: Sequence[NewBlock]
) -> dict[tuple[object, ...], tuple[datetime, str, bytes]]:
    table = ReadingBlock
    key = (table.feeder_id, table.start, table.customer_id, table.length_us)
    query = select(*key, table.end, table.senders, table.content).where(
        *(column.in_({block[at] for block in blocks}) for at, column in enumerate(key))
    )
    in_order = query.order_by(table.feeder_id, table.customer_id, table.start, table.length_us)
    rows = session.connection().execute(in_order.with_for_update())
    return {tuple(row[:4]): (row[4], row[5], row[6]) for row in rows}


def _merged(
    block: NewBlock, sender: str, stored: tuple[datetime, str, bytes], changes: Changes
) -> Json:
    end, old_senders, content = stored
    names = old_senders.split()
    records = {each.period: (names[each.sender], each) for each in unpacked(content)}
    is_operator = sender.startswith(Role.OPERATOR)
    for new in unpacked(block.content):
        if new.period in records:
            old_sender, old = records[new.period]
            was_operator = old_sender.startswith(Role.OPERATOR)
            if was_operator and not is_operator:
                changes.overruled += _differ(old, new)
                continue
            if was_operator == is_operator and old.received_us > new.received_us:
                continue  # an upload that waited doesn't undo a correction that was sent after it
            if _is_in_parts(new):
                new = _completed(new, old, with_registers=was_operator == is_operator)
            changes.replaced += _differ(old, new)
        records[new.period] = sender, new
    senders: dict[str, int] = {}
    in_order = [
        Record(period, each.flags, senders.setdefault(name, len(senders)), *each[3:])
        for period, (name, each) in sorted(records.items())
    ]
    return {
        "end": max(end, block.end),
        "received_at": moment_at(max(each.received_us for each in in_order)),
        "senders": " ".join(senders),
        "content": packed(in_order),
    }


def _differ(old: Record, new: Record) -> bool:
    pairs = zip(_figures(old), _figures(new), strict=True)
    return any(a != b and not (math.isnan(a) and math.isnan(b)) for a, b in pairs)


def _is_in_parts(record: Record) -> bool:
    has_import = bool(record.flags & HAS_IMPORT)
    return has_import or not (math.isnan(record.export_kw) and math.isnan(record.controlled_kw))


def _completed(new: Record, old: Record, *, with_registers: bool) -> Record:
    """A file of some of a meter's channels says nothing of the others, so those stay."""
    kept = {
        name: getattr(old, name)
        for name in ("site_kvar", "voltage_v", *("export_kw", "controlled_kw") * with_registers)
        if math.isnan(getattr(new, name)) and not math.isnan(getattr(old, name))
    }
    flags, added_kw = new.flags, kept.get("export_kw", 0.0) - kept.get("controlled_kw", 0.0)
    if with_registers and old.flags & ~new.flags & HAS_IMPORT:
        flags |= HAS_IMPORT
        added_kw += old.site_kw - _or_zero(old.export_kw) + _or_zero(old.controlled_kw)
    if flags != new.flags or kept.keys() & {"export_kw", "controlled_kw"}:
        flags |= old.flags & IS_ESTIMATED
        new = new._replace(flags=flags, site_kw=round(new.site_kw + added_kw, 9))
    return new._replace(**kept) if kept else new


def _or_zero(figure: float) -> float:
    return 0.0 if math.isnan(figure) else figure
