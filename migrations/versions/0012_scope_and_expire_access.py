"""Let keys expire and be held to tags, let people sign in, and name them in the audit log."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    json, time = sa.JSON(none_as_null=True), sa.DateTime(timezone=True)
    for table, name, kind in (
        ("api_keys", "tags", json),
        ("api_keys", "expires_at", time),
        ("api_keys", "replaced_at", time),
        ("audit_entries", "subject", sa.String()),
        ("audit_entries", "person_name", sa.String()),
        ("audit_entries", "email", sa.String()),
    ):
        op.add_column(table, sa.Column(name, kind, nullable=True))
    op.create_index(
        "ix_api_keys_expires_at",
        "api_keys",
        ["expires_at"],
        **_only("expires_at IS NOT NULL AND revoked_at IS NULL AND replaced_at IS NULL"),
    )
    op.create_index(
        "ix_audit_entries_subject_id",
        "audit_entries",
        ["subject", "id"],
        **_only("subject IS NOT NULL"),
    )
    op.create_table(
        "sign_ins",
        sa.Column("digest", sa.String(), nullable=False),
        sa.Column("issuer", sa.String(), nullable=False),
        sa.Column("subject", sa.String(), nullable=False),
        sa.Column("name", sa.String(), nullable=True),
        sa.Column("email", sa.String(), nullable=True),
        sa.Column("groups", json, nullable=False),
        sa.Column("created_at", time, nullable=False),
        sa.Column("expires_at", time, nullable=False),
        sa.PrimaryKeyConstraint("digest", name="pk_sign_ins"),
    )
    _fold_tags()


def _only(condition: str) -> dict[str, Any]:
    return dict.fromkeys(("postgresql_where", "sqlite_where"), sa.text(condition))


def _fold_tags() -> None:
    op.add_column(
        "feeders", sa.Column("folded_tags", sa.String(), server_default="", nullable=False)
    )
    feeders = sa.table(
        "feeders", sa.column("id"), sa.column("tags", sa.JSON()), sa.column("folded_tags")
    )
    connection = op.get_bind()
    for feeder_id, tags in connection.execute(sa.select(feeders.c.id, feeders.c.tags)).all():
        if folded := "".join(f"\n{tag.casefold()}\n" for tag in tags or ()):
            own = feeders.update().where(feeders.c.id == feeder_id)
            connection.execute(own.values(folded_tags=folded))
