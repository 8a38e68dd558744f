"""Add the tables of CSIP-AUS."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def belongs_to(table: str, column: str, parent: str) -> sa.ForeignKeyConstraint:
    name = op.f(f"fk_{table}_{column}")
    return sa.ForeignKeyConstraint([column], [f"{parent}.id"], name=name, ondelete="CASCADE")


def upgrade() -> None:
    op.create_table(
        "csip_devices",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("aggregator", sa.String(), nullable=False),
        sa.Column("lfdi", sa.String(), nullable=False),
        sa.Column("connection_point_id", sa.String(), nullable=True),
        sa.Column("feeder_id", sa.String(), nullable=True),
        sa.Column("customer_id", sa.String(), nullable=True),
        sa.Column("der_documents", JSON, nullable=False),
        sa.Column("declared_for", JSON, nullable=True),
        sa.Column("output_kw", sa.Double(), nullable=True),
        sa.Column("output_at", TIME, nullable=True),
        sa.Column("registered_at", TIME, nullable=False),
        sa.Column("removed_at", TIME, nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_csip_devices")),
        sa.UniqueConstraint("aggregator", "lfdi", name=op.f("uq_csip_devices_aggregator_lfdi")),
    )
    op.create_index(
        "ix_csip_devices_feeder_id_customer_id", "csip_devices", ["feeder_id", "customer_id"]
    )
    op.create_index("ix_csip_devices_removed_at", "csip_devices", ["removed_at"])
    op.create_table(
        "csip_events",
        sa.Column("mrid", sa.String(), nullable=False),
        sa.Column("device_id", SERIAL, nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("site_export_w", sa.BigInteger(), nullable=False),
        sa.Column("site_import_w", sa.BigInteger(), nullable=False),
        sa.Column("export_w", sa.BigInteger(), nullable=True),
        sa.Column("import_w", sa.BigInteger(), nullable=True),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("cancelled_at", TIME, nullable=True),
        sa.Column("responses", JSON, nullable=False),
        belongs_to("csip_events", "device_id", "csip_devices"),
        belongs_to("csip_events", "feeder_id", "feeders"),
        sa.PrimaryKeyConstraint("mrid", name=op.f("pk_csip_events")),
    )
    op.create_index("ix_csip_events_device_id_end", "csip_events", ["device_id", "end"])
    op.create_index("ix_csip_events_end", "csip_events", ["end"])
    op.create_index(
        "ix_csip_events_feeder_id_customer_id", "csip_events", ["feeder_id", "customer_id"]
    )
    op.create_table(
        "csip_mirrors",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("device_id", SERIAL, nullable=False),
        sa.Column("mrid", sa.String(), nullable=False),
        sa.Column("description", sa.String(), nullable=True),
        sa.Column("role_flags", sa.Integer(), nullable=False),
        sa.Column("reading_types", JSON, nullable=False),
        belongs_to("csip_mirrors", "device_id", "csip_devices"),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_csip_mirrors")),
        sa.UniqueConstraint("device_id", "mrid", name=op.f("uq_csip_mirrors_device_id_mrid")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "csip_samples",
        sa.Column("mirror_id", SERIAL, nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("by_channel", JSON, nullable=False),
        sa.Column("received_at", TIME, nullable=False),
        belongs_to("csip_samples", "mirror_id", "csip_mirrors"),
        sa.PrimaryKeyConstraint("mirror_id", "start", "end", name=op.f("pk_csip_samples")),
    )
