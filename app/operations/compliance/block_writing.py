"""Adding new readings to the stored blocks, and the rules by which one replaces another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple

from sqlalchemy import and_, select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from app.errors import BusyError
from app.intervals import INSTANT
from app.operations.access import Principal
from app.schemas.keys import Role
from app.store.batches import Batched, BatchedInsert
from app.store.health import WATCHED_FOR, Subject, note_readings
from app.store.reading_blocks import (
    HAS_IMPORT,
    IS_ESTIMATED,
    Record,
    extended,
    moment_at,
    packed,
    unpacked,
)
from app.store.readings import ReadingBlock

_BLOCKS_AT_ONCE = 500
_figures = attrgetter("site_kw", "site_kvar", "voltage_v", "controlled_kw")
_WITHOUT_VOLTAGE = Subject.LEARNING | Subject.BREACHES
_WITH_VOLTAGE = _WITHOUT_VOLTAGE | Subject.VOLTAGES

_COLUMNS = [*ReadingBlock.__table__.columns]
_PLACE, _REST = _COLUMNS[:4], _COLUMNS[4:]
_LOCK_EACH = Batched(
    lambda wanted: (
        select(*_REST)
        .join_from(wanted, ReadingBlock, and_(*(each == wanted.c[each.name] for each in _PLACE)))
        .with_for_update(of=ReadingBlock)
    ),
    **{each.name: each.type for each in _PLACE},
)
_ADD = BatchedInsert(ReadingBlock, *(each.name for each in _COLUMNS))
_REPLACE = BatchedInsert(
    ReadingBlock,
    *(each.name for each in _COLUMNS),
    finish=lambda new: new.on_conflict_do_update(
        index_elements=_PLACE, set_={each.name: new.excluded[each.name] for each in _REST}
    ),
)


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


class SentBlock(NamedTuple):
    block: NewBlock
    principal: Principal
    changes: Changes  # which storing it adds to


_Stored = Sequence[Any]  # a block's `end`, `received_at`, `senders` and `content`


def write_blocks(
    session: Session,
    principal: Principal,
    blocks: Sequence[NewBlock],
    received_at: datetime,
    changes: Changes,
) -> None:
    """Raises `BusyError` if another writer begins one of the same blocks meanwhile."""
    in_order = sorted((SentBlock(each, principal, changes) for each in blocks), key=_lock_order)
    for at in range(0, len(in_order), _BLOCKS_AT_ONCE):
        some = in_order[at : at + _BLOCKS_AT_ONCE]
        _write(session, some, _locked(session, [each.block for each in some]), received_at)


def write_scattered(session: Session, sent: Sequence[SentBlock], received_at: datetime) -> None:
    """The same for a few blocks from each of many senders. No two may have the same place."""
    in_order = sorted(sent, key=_lock_order)
    stored = _LOCK_EACH.fetch(session, [each.block[:4] for each in in_order])
    _write(session, in_order, stored, received_at)


def _lock_order(sent: SentBlock) -> tuple[str, str, datetime, int]:
    """One order, so that writers can't deadlock."""
    block = sent.block
    return block.feeder_id, block.customer_id, block.start, block.length_us


def _write(
    session: Session,
    sent: Sequence[SentBlock],
    stored: Sequence[_Stored | None],
    received_at: datetime,
) -> None:
    added, changed = [], []
    news: dict[tuple[str, Subject], datetime] = {}
    for (block, principal, changes), old in zip(sent, stored, strict=True):
        sender, replaced = f"{principal.role}:{principal.key_id}", changes.replaced
        if old is None:
            added.append((*block[:5], received_at, sender, block.content))
        else:
            joined = _extended(block, sender, old, received_at) or _merged(
                block, sender, old, changes
            )
            changed.append((*block[:4], *joined))
        subjects, since = Subject.LEARNING, block.start
        if block.end > received_at - WATCHED_FOR:
            subjects, since = _news_in(block, changes.replaced > replaced)
        about = block.feeder_id, subjects
        news[about] = min(since, news.get(about, since))
    _REPLACE.insert(session, changed)
    try:
        _ADD.insert(session, added)
    except IntegrityError:
        raise BusyError from None
    note_readings(session, [(*about, since) for about, since in news.items()])


def _news_in(block: NewBlock, is_correction: bool) -> tuple[Subject, datetime]:
    """What is to be judged again for it, and from when."""
    records = [*unpacked(block.content)]
    has_voltage = is_correction or not all(math.isnan(each.voltage_v) for each in records)
    since = block.start + records[0].period * block.length_us * INSTANT
    return _WITH_VOLTAGE if has_voltage else _WITHOUT_VOLTAGE, since


def _locked(session: Session, blocks: Sequence[NewBlock]) -> list[_Stored | None]:
    """For blocks that lie close together, as a file's do."""
    table = ReadingBlock
    query = select(*_PLACE, *_REST).where(
        *(column.in_({block[at] for block in blocks}) for at, column in enumerate(_PLACE))
    )
    in_order = query.order_by(table.feeder_id, table.customer_id, table.start, table.length_us)
    rows = session.connection().execute(in_order.with_for_update())
    found = {tuple(row[:4]): row[4:] for row in rows}
    return [found.get(block[:4]) for block in blocks]


def _extended(block: NewBlock, sender: str, stored: _Stored, now: datetime) -> _Stored | None:
    """The usual case: a sender that the block knows adds readings after its last."""
    _, received_at, senders, content = stored
    if sender not in (names := senders.split()):
        return None
    longer = extended(content, block.content, names.index(sender))
    return (block.end, max(received_at, now), senders, longer) if longer else None


def _merged(block: NewBlock, sender: str, stored: _Stored, changes: Changes) -> _Stored:
    end, _, old_senders, content = stored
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
    received_at = moment_at(max(each.received_us for each in in_order))
    return max(end, block.end), received_at, " ".join(senders), packed(in_order)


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
