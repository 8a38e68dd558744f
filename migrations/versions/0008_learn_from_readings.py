"""Keep automatic forecasts, what they are learnt from, and voltages at the transformer."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def _create_for_feeders(
    table: str, *parts: sa.schema.SchemaItem, key: tuple[str, ...] = ()
) -> None:
    op.create_table(
        table,
        sa.Column("feeder_id", sa.String(), nullable=False),
        *parts,
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=f"fk_{table}_feeder_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("feeder_id", *key, name=f"pk_{table}"),
    )


def upgrade() -> None:
    for table, flag in (("feeders", "forecasts_itself"), ("jobs", "is_refresh")):
        op.add_column(
            table, sa.Column(flag, sa.Boolean(), nullable=False, server_default=sa.false())
        )
    op.add_column(
        "feeders", sa.Column("forecast_risk", sa.Double(), nullable=False, server_default="0.01")
    )
    op.add_column("customers", sa.Column("holds_site_limits", sa.Boolean(), nullable=True))
    op.add_column("forecasts", sa.Column("learnt_source_pu", sa.Double(), nullable=True))
    op.add_column("forecasts", sa.Column("learnt_source_error_pu", sa.Double(), nullable=True))
    op.add_column("forecasts", sa.Column("automatic", JSON, nullable=True))
    op.add_column("designs", sa.Column("allowance", JSON, nullable=True))
    _create_for_feeders(
        "learnings",
        sa.Column("due_at", TIME, nullable=False),
        sa.Column("quiet_until", TIME, nullable=False),
        sa.Column("seen", sa.String(), nullable=True),
        sa.Column("alerts", JSON, nullable=True),
        sa.Column("mismatches", JSON, nullable=True),
        sa.Column("source", JSON, nullable=True),
        sa.Column("history_digest", sa.String(), nullable=True),
        sa.Column("history", sa.LargeBinary(), nullable=True),
    )
    _create_for_feeders(
        "voltage_alerts",
        sa.Column("judged_at", TIME, nullable=False),
        sa.Column("seen", sa.String(), nullable=False),
        sa.Column("alert", JSON, nullable=True),
    )
    _create_for_feeders(
        "transformer_readings",
        sa.Column("start", TIME, nullable=False),
        sa.Column("bus", sa.String(), nullable=False),
        sa.Column("phase", sa.Integer(), nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("voltage_v", sa.Double(), nullable=False),
        sa.Column("received_at", TIME, nullable=False),
        key=("start", "bus", "phase"),
    )
    op.create_index("ix_transformer_readings_start", "transformer_readings", ["start"])
    op.create_index(
        "ix_transformer_readings_feeder_id_end", "transformer_readings", ["feeder_id", "end"]
    )
