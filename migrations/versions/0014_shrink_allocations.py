"""Let allocations shrink to fit, and find an aggregator's feeders."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    for column in (
        sa.Column("shrink_to_fit", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.Column("fitted_boxes", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("revision", sa.Integer(), server_default="0", nullable=False),
    ):
        op.add_column("allocations", column)
    op.create_index("ix_customers_aggregator_feeder_id", "customers", ["aggregator", "feeder_id"])
