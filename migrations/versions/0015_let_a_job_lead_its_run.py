"""Let the first job of an automatic run stand for the others until it is begun."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("followers", sa.Integer(), server_default="0", nullable=False))
