"""Let overrides cap a device's own power and cover many feeders, and give feeders a ramp time."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    op.add_column("feeders", sa.Column("ramp_s", sa.Integer(), nullable=False, server_default="10"))
    op.add_column(
        "feeders",
        sa.Column("fallback_controls", sa.Boolean(), nullable=False, server_default=sa.true()),
    )
    op.add_column("customers", sa.Column("enrolled_at", TIME, nullable=True))
    for column in (*_new_terms(), sa.Column("fleet_override_id", sa.String(), nullable=True)):
        op.add_column("overrides", column)
    op.create_index("ix_overrides_fleet_override_id", "overrides", ["fleet_override_id"])
    op.create_table(
        "fleet_overrides",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("feeders", JSON, nullable=True),
        sa.Column("tags", JSON, nullable=True),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("reason", sa.String(), nullable=False),
        sa.Column("export_kw", sa.Double(), nullable=True),
        sa.Column("import_kw", sa.Double(), nullable=True),
        *_new_terms(),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("created_by", sa.String(), nullable=False),
        sa.Column("lifted_at", TIME, nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_fleet_overrides"),
    )


def _new_terms() -> list[sa.Column[Any]]:
    return [
        sa.Column("generation_kw", sa.Double(), nullable=True),
        sa.Column("consumption_kw", sa.Double(), nullable=True),
        sa.Column("disconnect", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("exact_times", sa.Boolean(), nullable=False, server_default=sa.false()),
        sa.Column("randomize_start_s", sa.Integer(), nullable=True),
    ]
