"""Add CSIP-AUS subscriptions and settings, and what devices and controls now keep."""

import re
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    _add_columns()
    clients, series = _add_tables()
    connection = op.get_bind()
    devices = sa.table(
        "csip_devices",
        sa.column("id", SERIAL),
        sa.column("der_documents", JSON),
        sa.column("declared_for", JSON),
    )
    known = connection.execute(sa.select(devices)).all()
    if known:  # they hold mRIDs that end in hex, so that form stays unless a setting changes it
        op.bulk_insert(clients, [{"lfdi": "", "settings": {"pen_in_hex": True}}])
    for device_id, documents, declared_for in known:
        ratings = documents.get("dercap", "") + documents.get("derg", "")
        if ratings and (declared_for is None or _may_have_been_misread(ratings)):
            # An empty list has them declared at the device's next poll.
            connection.execute(devices.update().filter_by(id=device_id).values(declared_for=[]))
    mirrors = sa.table("csip_mirrors", sa.column("id", SERIAL), sa.column("reading_types", JSON))
    op.bulk_insert(
        series,
        [
            {"mirror_id": mirror_id, "mrid": mrid}
            for mirror_id, kinds in connection.execute(sa.select(mirrors)).all()
            for mrid in kinds
        ],
    )


def _may_have_been_misread(ratings: str) -> bool:
    """Release 0.1 took a missing charge rate for 0, a charger for an exporter, and all to obey."""
    is_generator = re.search(r"<type>[2-6]</type>", ratings)
    is_charger = re.search(r"<type>8[12]</type>", ratings)
    modes = re.findall(r"doeModes(?:Supported|Enabled)>([0-9A-Fa-f]+)<", ratings)
    needed = 0b01 if is_generator and "MaxChargeRateW" not in ratings else 0b11
    return bool(
        is_charger
        or not (is_generator or "MaxChargeRateW" in ratings)
        or any(int(each, 16) & needed != needed for each in modes)
    )


def _add_columns() -> None:
    column: sa.Column[Any]
    for column in (
        sa.Column("device_category", sa.String(), nullable=True),
        sa.Column("enabled", sa.Boolean(), nullable=False, server_default=sa.true()),
        sa.Column("stated_point", sa.String(), nullable=True),
        sa.Column("ignored_limits", sa.String(), nullable=True),
        sa.Column("never_exports", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("output_from", TIME, nullable=True),
        sa.Column("site_kw", sa.Double(), nullable=True),
        sa.Column("site_from", TIME, nullable=True),
    ):
        op.add_column("csip_devices", column)
    for column in (
        sa.Column("disconnect", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("ramp_s", sa.Integer(), nullable=True),
        sa.Column("randomize_start_s", sa.Integer(), nullable=True),
        sa.Column("override_ids", sa.String(), nullable=False, server_default=""),
        sa.Column("superseded", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("fetched_at", TIME, nullable=True),
        sa.Column("acknowledged", sa.Boolean(), nullable=False, server_default=sa.false()),
    ):
        op.add_column("csip_events", column)


def _add_tables() -> tuple[sa.Table, sa.Table]:
    op.create_table(
        "csip_subscriptions",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("client_lfdi", sa.String(), nullable=False),
        sa.Column("device_lfdi", sa.String(), nullable=False),
        sa.Column("topic", sa.String(), nullable=False),
        sa.Column("subscribed_resource", sa.String(), nullable=False),
        sa.Column("notification_uri", sa.String(), nullable=False),
        sa.Column("level", sa.String(), nullable=False),
        sa.Column("list_limit", sa.BigInteger(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=True),
        sa.Column("edition", sa.String(), nullable=True),
        sa.Column("sent_digest", sa.String(), nullable=True),
        sa.Column("due_at", TIME, nullable=True),
        sa.Column("leased_until", TIME, nullable=True),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("last_error", sa.String(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_csip_subscriptions"),
        sa.UniqueConstraint(
            "client_lfdi",
            "device_lfdi",
            "topic",
            name="uq_csip_subscriptions_client_lfdi_device_lfdi_topic",
        ),
        sqlite_autoincrement=True,
    )
    for columns in (["client_lfdi", "due_at"], ["feeder_id", "edition"]):
        op.create_index(f"ix_csip_subscriptions_{'_'.join(columns)}", "csip_subscriptions", columns)
    clients = op.create_table(
        "csip_clients",
        sa.Column("lfdi", sa.String(), nullable=False),
        sa.Column("settings", JSON, nullable=False),
        sa.PrimaryKeyConstraint("lfdi", name="pk_csip_clients"),
    )
    series = op.create_table(
        "csip_series",
        sa.Column("mirror_id", SERIAL, nullable=False),
        sa.Column("mrid", sa.String(), nullable=False),
        sa.ForeignKeyConstraint(
            ["mirror_id"], ["csip_mirrors.id"], name="fk_csip_series_mirror_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("mirror_id", "mrid", name="pk_csip_series"),
    )
    op.create_index("ix_csip_series_mrid", "csip_series", ["mrid"])
    return clients, series
