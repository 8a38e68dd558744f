"""What is learnt from readings. A change here needs a migration in migrations/versions."""

from datetime import datetime

from sqlalchemy import ForeignKey, Index
from sqlalchemy.orm import Mapped, mapped_column

from app.store.tables import Json, Table


def _of_a_feeder() -> Mapped[str]:
    return mapped_column(ForeignKey("feeders.id", ondelete="CASCADE"), primary_key=True)


class Learning(Table):
    """What a feeder's last refresh found. Each replaces the one before, so this doesn't grow."""

    __tablename__ = "learnings"

    feeder_id: Mapped[str] = _of_a_feeder()
    due_at: Mapped[datetime]  # when it is next refreshed, even with no new readings
    quiet_until: Mapped[datetime]  # new readings wait until then
    seen: Mapped[str | None]  # the readings and the network that the last refresh began with
    alerts: Mapped[list[Json] | None]
    mismatches: Mapped[list[Json] | None] = mapped_column(deferred=True)
    source: Mapped[Json | None] = mapped_column(deferred=True)  # a `SourceEstimates`
    history_digest: Mapped[str | None]  # of the readings and devices that `history` came from
    history: Mapped[bytes | None] = mapped_column(deferred=True)  # see app.jobs.load_history


class TransformerReading(Table):
    """Mean voltage at a bus that is no customer's."""

    __tablename__ = "transformer_readings"
    __table_args__ = (Index(None, "feeder_id", "end"),)

    feeder_id: Mapped[str] = _of_a_feeder()
    start: Mapped[datetime] = mapped_column(primary_key=True, index=True)
    bus: Mapped[str] = mapped_column(primary_key=True)
    phase: Mapped[int] = mapped_column(primary_key=True)  # 0 for the mean of the phases
    end: Mapped[datetime]
    voltage_v: Mapped[float]
    received_at: Mapped[datetime]
