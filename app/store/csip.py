"""The tables of CSIP-AUS. A change here needs a migration in migrations/versions."""

from datetime import datetime

from sqlalchemy import (
    BigInteger,
    ForeignKey,
    Index,
    UniqueConstraint,
    and_,
    false,
    or_,
    select,
    true,
    update,
)
from sqlalchemy.orm import Mapped, Session, mapped_column

from app.store.columns import Serial
from app.store.tables import Customer, Json, Table

NO_AGGREGATOR = ""  # not null, which a unique constraint would let repeat
EVERY_CLIENT = ""  # in place of an LFDI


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
    device_category: Mapped[str | None]  # this and the next two are only given back
    enabled: Mapped[bool] = mapped_column(server_default=true())
    stated_point: Mapped[str | None]
    connection_point_id: Mapped[str | None]  # as the register has it, or else as it was stated
    feeder_id: Mapped[str | None]  # the aggregator's customer that was at that point
    customer_id: Mapped[str | None]
    der_documents: Mapped[Json]  # XML, by the name of the resource
    # The feeder and customer that last got its ratings. Empty while none has, null with no ratings.
    declared_for: Mapped[list[str] | None]
    ignored_limits: Mapped[str | None]  # "export", "import" or both, of those that it needs
    never_exports: Mapped[bool] = mapped_column(server_default=false())  # so its ratings were read
    output_kw: Mapped[float | None]  # its latest reading of itself
    output_from: Mapped[datetime | None]
    output_at: Mapped[datetime | None]
    site_kw: Mapped[float | None]  # its latest reading of the meter
    site_from: Mapped[datetime | None]
    registered_at: Mapped[datetime]
    removed_at: Mapped[datetime | None] = mapped_column(index=True)


IS_PRESENT = Customer.position.is_not(None)
# Joins of `CsipDevice` to `Customer`. The second lapses as soon as the register disagrees.
IS_IN_REGISTER = and_(CsipDevice.aggregator == NO_AGGREGATOR, CsipDevice.lfdi == Customer.lfdi)
IS_CONNECTED = and_(
    CsipDevice.feeder_id == Customer.feeder_id,
    CsipDevice.customer_id == Customer.id,
    CsipDevice.aggregator == Customer.aggregator,
    CsipDevice.connection_point_id == Customer.connection_point_id,
    Customer.lfdi.is_(None),
    IS_PRESENT,
)
SERVES = or_(and_(IS_IN_REGISTER, IS_PRESENT), IS_CONNECTED)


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
    disconnect: Mapped[bool] = mapped_column(server_default=false())
    ramp_s: Mapped[int | None]  # null for those of release 0.1
    randomize_start_s: Mapped[int | None]
    override_ids: Mapped[str] = mapped_column(server_default="")  # with spaces between
    created_at: Mapped[datetime]
    cancelled_at: Mapped[datetime | None]
    superseded: Mapped[bool] = mapped_column(server_default=false())
    fetched_at: Mapped[datetime | None]  # or notified
    acknowledged: Mapped[bool] = mapped_column(server_default=false())  # received or started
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


class CsipSeries(Table):
    """The keys of a mirror's `reading_types`, to find whose an mRID is."""

    __tablename__ = "csip_series"

    mirror_id: Mapped[int] = mapped_column(
        ForeignKey("csip_mirrors.id", ondelete="CASCADE"), primary_key=True
    )
    mrid: Mapped[str] = mapped_column(primary_key=True, index=True)


class CsipClient(Table):
    """The settings that differ from their defaults, for one certificate or for `EVERY_CLIENT`."""

    __tablename__ = "csip_clients"

    lfdi: Mapped[str] = mapped_column(primary_key=True)
    settings: Mapped[Json]


class CsipSubscription(Table):
    """An aggregator's subscription, and the job of keeping it notified."""

    __tablename__ = "csip_subscriptions"
    __table_args__ = (
        UniqueConstraint("client_lfdi", "device_lfdi", "topic"),
        Index(None, "client_lfdi", "due_at"),
        Index(None, "feeder_id", "edition"),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(Serial, primary_key=True)
    client_lfdi: Mapped[str]
    device_lfdi: Mapped[str]  # empty for the list of devices
    topic: Mapped[str]
    subscribed_resource: Mapped[str]  # this and the next three are as the client gave them
    notification_uri: Mapped[str]
    level: Mapped[str]
    list_limit: Mapped[int] = mapped_column(BigInteger)
    feeder_id: Mapped[str | None]  # the device's, when it was last looked at
    edition: Mapped[str | None]  # of that feeder's limits, when it was last made due
    sent_digest: Mapped[str | None]
    due_at: Mapped[datetime | None]  # null from its leasing until something changes again
    leased_until: Mapped[datetime | None]
    failures: Mapped[int] = mapped_column(default=0)  # since the last success
    last_error: Mapped[str | None]


def make_due(
    session: Session, now: datetime, client_lfdi: str | None = None, device_lfdi: str | None = None
) -> None:
    """Have subscriptions looked at again: all, a client's, or those about one of its devices."""
    chosen = select(CsipSubscription.id).order_by(CsipSubscription.id).with_for_update()
    if client_lfdi:
        chosen = chosen.filter_by(client_lfdi=client_lfdi)
    if device_lfdi:
        chosen = chosen.filter_by(device_lfdi=device_lfdi)
    change = update(CsipSubscription).where(CsipSubscription.id.in_(chosen.correlate(None)))
    session.connection().execute(change.values(due_at=now))
