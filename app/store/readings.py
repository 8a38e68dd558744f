"""The tables of readings, and of the uploads that bring many."""

from datetime import datetime

from sqlalchemy import BigInteger, ColumnElement, ForeignKey, Index, and_
from sqlalchemy.orm import Mapped, mapped_column

from app.intervals import Span
from app.store.reading_blocks import LONGEST_BLOCK
from app.store.tables import Json, Table


class ReadingBlock(Table):
    """See `reading_blocks`. A customer's blocks overlap where its readings differ in length."""

    __tablename__ = "reading_blocks"
    __table_args__ = (Index(None, "feeder_id", "received_at"),)

    feeder_id: Mapped[str] = mapped_column(
        ForeignKey("feeders.id", ondelete="CASCADE"), primary_key=True
    )
    start: Mapped[datetime] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(primary_key=True)
    length_us: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    end: Mapped[datetime]  # of its last reading
    received_at: Mapped[datetime]  # of its newest
    senders: Mapped[str]  # each as ROLE:KEY_ID, with spaces between
    content: Mapped[bytes]

    @classmethod
    def reaches(cls, span: Span) -> ColumnElement[bool]:
        """It may have readings in the span. The first bound keeps history out of the index scan."""
        return and_(
            cls.start > span.start - LONGEST_BLOCK, cls.start < span.end, cls.end > span.start
        )


class MeterUpload(Table):
    """Readings that a process of their own reads and stores. The row is also its job's lease."""

    __tablename__ = "meter_uploads"

    id: Mapped[str] = mapped_column(primary_key=True)
    feeder_id: Mapped[str | None] = mapped_column(ForeignKey("feeders.id", ondelete="CASCADE"))
    key_id: Mapped[str]
    sender: Mapped[Json]  # its `Principal`
    options: Mapped[Json | None]  # null for JSON
    charset: Mapped[str | None]
    request: Mapped[Json]  # for the audit log
    idempotency_key: Mapped[str | None]
    received_at: Mapped[datetime]
    status: Mapped[str] = mapped_column(index=True)
    attempts: Mapped[int]
    leased_until: Mapped[datetime | None]
    progress: Mapped[float]
    readings: Mapped[int | None]
    receipt: Mapped[Json | None]
    errors: Mapped[list[Json] | None]
    refusal_status: Mapped[int | None]  # of HTTP, for a sender that waits


class MeterUploadPart(Table):
    """A piece of an upload's bytes, until it is finished. Small pieces hold nothing else up."""

    __tablename__ = "meter_upload_parts"

    upload_id: Mapped[str] = mapped_column(
        ForeignKey("meter_uploads.id", ondelete="CASCADE"), primary_key=True
    )
    number: Mapped[int] = mapped_column(primary_key=True)
    content: Mapped[bytes]
