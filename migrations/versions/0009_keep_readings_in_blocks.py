"""Keep readings in compressed blocks, and queue large uploads of them.

The blocks are written here in version 1 of their form, which app/store/reading_blocks.py describes.
"""

import math
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)
EPOCH, MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
DAY_US, MOST_PERIODS = 86_400_000_000, 48
RECORD = struct.Struct("<BBBq5d")

MEASUREMENTS = sa.table(
    "measurements",
    *(sa.column(name) for name in ("feeder_id", "customer_id", "reported_by", "key_id")),
    *(sa.column(name, TIME) for name in ("start", "end", "received_at")),
    *(sa.column(name, sa.Double()) for name in ("site_kw", "site_kvar", "voltage_v")),
)


def upgrade() -> None:
    blocks = op.create_table(
        "reading_blocks",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("length_us", sa.BigInteger(), nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("received_at", TIME, nullable=False),
        sa.Column("senders", sa.String(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        _belongs_to("reading_blocks", "feeder_id", "feeders.id"),
        sa.PrimaryKeyConstraint(
            "feeder_id", "start", "customer_id", "length_us", name="pk_reading_blocks"
        ),
    )
    op.create_index(
        "ix_reading_blocks_feeder_id_received_at", "reading_blocks", ["feeder_id", "received_at"]
    )
    connection, old = op.get_bind(), MEASUREMENTS.c
    for owner in connection.execute(sa.select(old.feeder_id, old.customer_id).distinct()).all():
        own = sa.select(MEASUREMENTS).where(old.feeder_id == owner[0], old.customer_id == owner[1])
        connection.execute(blocks.insert(), list(_blocks(connection.execute(own).all())))
    op.drop_table("measurements")
    op.create_table(
        "meter_uploads",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=True),
        sa.Column("key_id", sa.String(), nullable=False),
        sa.Column("sender", JSON, nullable=False),
        sa.Column("options", JSON, nullable=True),
        sa.Column("charset", sa.String(), nullable=True),
        sa.Column("request", JSON, nullable=False),
        sa.Column("idempotency_key", sa.String(), nullable=True),
        sa.Column("received_at", TIME, nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("leased_until", TIME, nullable=True),
        sa.Column("progress", sa.Double(), nullable=False),
        sa.Column("readings", sa.Integer(), nullable=True),
        sa.Column("receipt", JSON, nullable=True),
        sa.Column("errors", JSON, nullable=True),
        sa.Column("refusal_status", sa.Integer(), nullable=True),
        _belongs_to("meter_uploads", "feeder_id", "feeders.id"),
        sa.PrimaryKeyConstraint("id", name="pk_meter_uploads"),
    )
    op.create_index("ix_meter_uploads_status", "meter_uploads", ["status"])
    op.create_table(
        "meter_upload_parts",
        sa.Column("upload_id", sa.String(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        _belongs_to("meter_upload_parts", "upload_id", "meter_uploads.id"),
        sa.PrimaryKeyConstraint("upload_id", "number", name="pk_meter_upload_parts"),
    )


def _belongs_to(table: str, column: str, target: str) -> sa.ForeignKeyConstraint:
    name = f"fk_{table}_{column}"
    return sa.ForeignKeyConstraint([column], [target], name=name, ondelete="CASCADE")


def _microseconds(moment: datetime) -> int:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // MICROSECOND


def _blocks(rows: Sequence[Any]) -> Iterator[dict[str, Any]]:
    """Of one customer's rows."""
    by_block: defaultdict[tuple[int, int], dict[int, Any]] = defaultdict(dict)
    for row in rows:
        start_us = _microseconds(row.start)
        length_us = _microseconds(row.end) - start_us
        period = start_us // length_us % min(DAY_US // length_us, MOST_PERIODS)
        by_block[start_us - period * length_us, length_us][period] = row
    for (start_us, length_us), own in by_block.items():
        senders: dict[str, int] = {}
        records = []
        for period, row in sorted(own.items()):
            sender = senders.setdefault(f"{row.reported_by}:{row.key_id}", len(senders))
            figures = (row.site_kw, row.site_kvar, row.voltage_v, None, None)
            known = (math.nan if each is None else each for each in figures)
            records.append(RECORD.pack(period, 0, sender, _microseconds(row.received_at), *known))
        received_us = max(_microseconds(row.received_at) for row in own.values())
        yield {
            "feeder_id": rows[0].feeder_id,
            "start": EPOCH + start_us * MICROSECOND,
            "customer_id": rows[0].customer_id,
            "length_us": length_us,
            "end": EPOCH + (start_us + (max(own) + 1) * length_us) * MICROSECOND,
            "received_at": EPOCH + received_us * MICROSECOND,
            "senders": " ".join(senders),
            "content": b"\x01" + zlib.compress(b"".join(records)),
        }
