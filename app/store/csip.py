"""The tables of CSIP-AUS. A change here needs a migration in migrations/versions."""

from datetime import datetime

from sqlalchemy import BigInteger, ForeignKey, Index, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column

from app.store.columns import Serial
from app.store.tables import Json, Table

NO_AGGREGATOR = ""  # not null, which a unique constraint would let repeat


class CsipDevice(Table):
    """A device that has registered or polled. Whatever changes what is under it locks this row.

    An aggregator can name any LFDI, so those that it registers are kept apart under its name.
    """

    __tablename__ = "csip_devices"
    __table_args__ = (
        UniqueConstraint("aggregator", "lfdi"),
        Index(None, "feeder_id", "customer_id"),
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    aggregator: Mapped[str]
    lfdi: Mapped[str]
    connection_point_id: Mapped[str | None]  # as the client gave it
    feeder_id: Mapped[str | None]  # the aggregator's customer that was at that point
    customer_id: Mapped[str | None]
    der_documents: Mapped[Json]  # XML, by the name of the resource
    declared_for: Mapped[list[str] | None]  # the feeder and customer that last got its ratings
    output_kw: Mapped[float | None]
    output_at: Mapped[datetime | None]
    registered_at: Mapped[datetime]
    removed_at: Mapped[datetime | None] = mapped_column(index=True)


class CsipEvent(Table):
    """A control as it was issued. Its limits never change: it is cancelled and replaced."""

    __tablename__ = "csip_events"
    __table_args__ = (Index(None, "device_id", "end"), Index(None, "feeder_id", "customer_id"))

    mrid: Mapped[str] = mapped_column(primary_key=True)
    device_id: Mapped[int] = mapped_column(ForeignKey("csip_devices.id", ondelete="CASCADE"))
    feeder_id: Mapped[str] = mapped_column(ForeignKey("feeders.id", ondelete="CASCADE"))
    customer_id: Mapped[str]
    start: Mapped[datetime]
    end: Mapped[datetime] = mapped_column(index=True)
    site_export_w: Mapped[int] = mapped_column(BigInteger)
    site_import_w: Mapped[int] = mapped_column(BigInteger)
    export_w: Mapped[int | None] = mapped_column(BigInteger)
    import_w: Mapped[int | None] = mapped_column(BigInteger)
    created_at: Mapped[datetime]
    cancelled_at: Mapped[datetime | None]
    responses: Mapped[list[Json]]  # `status` and `time`, in the order of their arrival


class CsipMirror(Table):
    """A MirrorUsagePoint: a meter whose readings a client posts."""

    __tablename__ = "csip_mirrors"
    __table_args__ = (UniqueConstraint("device_id", "mrid"), {"sqlite_autoincrement": True})

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    device_id: Mapped[int] = mapped_column(ForeignKey("csip_devices.id", ondelete="CASCADE"))
    mrid: Mapped[str]
    description: Mapped[str | None]
    role_flags: Mapped[int]
    reading_types: Mapped[Json]  # by the mRID of their MirrorMeterReading, the oldest first


class CsipSamples(Table):
    """What a mirror has lately said of one period. Phases and quantities may come one by one."""

    __tablename__ = "csip_samples"

    mirror_id: Mapped[int] = mapped_column(
        ForeignKey("csip_mirrors.id", ondelete="CASCADE"), primary_key=True
    )
    start: Mapped[datetime] = mapped_column(primary_key=True)
    end: Mapped[datetime] = mapped_column(primary_key=True)
    by_channel: Mapped[Json]
    received_at: Mapped[datetime]
