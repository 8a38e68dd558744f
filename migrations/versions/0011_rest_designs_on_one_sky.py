"""Let designs rest on one sky, with limits under the plain promise beside them."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"


def upgrade() -> None:
    json = sa.JSON(none_as_null=True)
    for table, name, kind in (
        ("feeders", "sky_doubts", json),
        ("customers", "solar_kwp", sa.Double()),
        ("designs", "sky", json),
        ("designs", "plain_result", sa.LargeBinary()),
        ("designs", "plain_summary", json),
        ("publications", "sky_left_at", sa.DateTime(timezone=True)),
        ("customer_sets", "plain_envelope", json),
        ("cohort_sets", "plain_envelope", json),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=True))
    op.add_column(
        "publications",
        sa.Column("has_plain_limits", sa.Boolean(), server_default=sa.false(), nullable=False),
    )
