"""Storing what was read from a meter file. It loads numpy."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
from sqlalchemy.orm import Session

from app.operations.access import Principal
from app.operations.compliance.block_writing import Changes, NewBlock, write_blocks
from app.operations.compliance.measurements import receipt_of
from app.schemas.measurements import MAX_READINGS, ReadingsReceipt
from app.store.reading_blocks import (
    HAS_IMPORT,
    IS_ESTIMATED,
    LONGEST_BLOCK,
    MOST_PERIODS,
    RECORD_FIELDS,
    compressed,
    microseconds,
    moment_at,
)
from app.tables.meters.channels import MeterSeries
from app.tables.meters.files import MeterFile
from app.tables.meters.sites import Site

_US = 1_000_000


def store_meter_file(
    session: Session, principal: Principal, file: MeterFile, now: datetime
) -> ReadingsReceipt:
    changes = Changes()
    for blocks, _ in batches(file, now):
        write_blocks(session, principal, blocks, now, changes)
    return file_receipt(file, changes, now)


def batches(file: MeterFile, now: datetime) -> Iterator[tuple[list[NewBlock], int]]:
    """Blocks for one transaction, and their readings. As many as a JSON post can have go in one."""
    blocks: list[NewBlock] = []
    count = 0
    for site, series in file.series.items():
        for block, readings in _blocks(site, series, now):
            if count + readings > MAX_READINGS:
                yield blocks, count
                blocks, count = [], 0
            blocks.append(block)
            count += readings
    yield blocks, count


def file_receipt(file: MeterFile, changes: Changes, now: datetime) -> ReadingsReceipt:
    owners = [(site.feeder_id, site.id) for site in file.series]
    return receipt_of(file.readings, owners, file.span, changes, file.warnings, now)


def _blocks(site: Site, series: MeterSeries, now: datetime) -> Iterator[tuple[NewBlock, int]]:
    lengths_s = series.ends_s - series.starts_s
    # As `reading_blocks.place_of` has it.
    per_block = np.minimum(int(LONGEST_BLOCK.total_seconds()) // lengths_s, MOST_PERIODS)
    periods = series.starts_s // lengths_s % per_block
    firsts_s = series.starts_s - periods * lengths_s
    records = np.zeros(len(periods), RECORD_FIELDS)
    records["period"], records["received_us"] = periods, microseconds(now)
    records["flags"] = IS_ESTIMATED * series.is_estimated + HAS_IMPORT * series.has_import
    for name in (name for name, kind in RECORD_FIELDS if kind == "<f8"):
        records[name] = series.figures.get(name, np.nan)
    order = np.lexsort((periods, lengths_s, firsts_s))
    firsts_s, lengths_s, ends_s = firsts_s[order], lengths_s[order], series.ends_s[order]
    is_last = np.append((np.diff(firsts_s) != 0) | (np.diff(lengths_s) != 0), True)
    content, since = records[order].tobytes(), 0
    lasts = (each[is_last].tolist() for each in (firsts_s, lengths_s, ends_s))
    for until, first_s, length_s, end_s in zip(
        (np.flatnonzero(is_last) + 1).tolist(), *lasts, strict=True
    ):
        own = compressed(content[since * records.itemsize : until * records.itemsize])
        start, end = moment_at(first_s * _US), moment_at(end_s * _US)
        yield NewBlock(site.feeder_id, start, site.id, length_s * _US, end, own), until - since
        since = until
