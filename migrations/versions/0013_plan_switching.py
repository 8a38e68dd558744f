"""Let a model be valid for a period."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    json, time = sa.JSON(none_as_null=True), sa.DateTime(timezone=True)
    for table, name, kind in (
        ("feeders", "plans_until", time),
        ("network_uploads", "customer_ids", json),
        ("network_uploads", "valid_from", time),
        ("network_uploads", "valid_until", time),
        ("network_uploads", "margin_minutes", sa.Integer()),
        ("network_uploads", "own_settings", json),
        ("network_uploads", "closed_at", time),
        ("network_uploads", "closed_as", sa.String()),
        ("designs", "switching_cases", json),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=True))
    op.create_index("ix_network_uploads_valid_until", "network_uploads", ["valid_until"])
