"""Keep volt-var curves, the voltages across customers' terminals, and the source's band.

Migration 0004 has each model in use read again, which fills in its terminals.
"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    op.add_column("network_uploads", sa.Column("terminals", JSON, nullable=True))
    op.add_column("forecasts", sa.Column("source_error_pu", sa.Double(), nullable=True))
    for table in ("customers", "past_registrations"):
        op.add_column(table, sa.Column("volt_var", JSON, nullable=True))
        op.add_column(table, sa.Column("volt_var_rating_kva", sa.Double(), nullable=True))
        op.add_column(
            table,
            sa.Column("volt_var_trusted", sa.Boolean(), nullable=False, server_default=sa.false()),
        )
    op.create_table(
        "declared_curves",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("valid_from", TIME, nullable=False),
        sa.Column("valid_until", TIME, nullable=False),
        sa.Column("volt_var", JSON, nullable=False),
        sa.Column("rating_kva", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id", "customer_id"],
            ["customers.feeder_id", "customers.id"],
            name="fk_declared_curves_feeder_id_customer_id",
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "feeder_id", "customer_id", "valid_from", name="pk_declared_curves"
        ),
    )
