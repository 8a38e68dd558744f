"""Give feeders tags."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("feeders", sa.Column("tags", sa.JSON(none_as_null=True), nullable=True))
