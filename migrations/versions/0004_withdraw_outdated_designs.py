"""Record what designs are known to hold for, and which customers are known to have a device."""

from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    for table, name, kind in (
        ("feeders", "accepted_warnings", JSON),
        ("network_uploads", "digest", sa.String()),
        ("designs", "holds_for", JSON),
        ("designs", "inputs_changed_at", TIME),
        ("designs", "withdrawn_because", sa.String()),
        ("publications", "withdrawn_at", TIME),
        ("publications", "past_withdrawals", JSON),
        ("publications", "unreserved", JSON),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=True))
    op.add_column("designs", sa.Column("retries", sa.Integer(), nullable=False, server_default="0"))
    op.add_column(
        "customers",
        sa.Column("has_device", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    find_devices()
    queue_models_to_be_read_again()


def find_devices() -> None:
    theirs = "feeder_id = customers.feeder_id AND customer_id = customers.id"
    registered = "aggregator IS NOT NULL OR fallback_export_kw > 0 OR fallback_import_kw > 0"
    capability = sa.column("capability", JSON)
    declared = sa.exists().select_from(sa.table("declarations")).where(sa.text(theirs))
    can_act = sa.or_(
        *(capability[f"max_{side}_kw"].as_float() > 0 for side in ("export", "import"))
    )
    otherwise_known = sa.text(f"""(
        lfdi IS NOT NULL OR {registered}
        OR EXISTS (SELECT 1 FROM api_keys WHERE {theirs})
        OR EXISTS (SELECT 1 FROM past_registrations WHERE {theirs} AND ({registered}))
    )""")
    customers = sa.table("customers", sa.column("has_device", sa.Boolean()))
    known = sa.or_(declared.where(can_act), otherwise_known)
    op.execute(customers.update().where(known).values(has_device=True))


def queue_models_to_be_read_again() -> None:
    """Networks stored in format 1 lack some limits."""
    insert = sa.text("""
        INSERT INTO jobs (feeder_id, upload_id, queued_at, due_at, deadline, attempts)
        SELECT id, network_id, :now, :now, :now, 0 FROM feeders WHERE network_id IS NOT NULL
    """)
    op.execute(insert.bindparams(sa.bindparam("now", datetime.now(UTC), type_=TIME)))
