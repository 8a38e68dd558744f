"""Keep each feeder's summary and watches, in place of the alerts that the scheduler kept.

Workers find those alerts again in the readings. `app.store.triggers` makes every watch due.
"""

import sqlalchemy as sa
from alembic import op

revision = "0016"
down_revision = "0015"

TIME = sa.DateTime(timezone=True)
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _create_for_feeders(table: str, *parts: sa.schema.SchemaItem, key: tuple[str, ...]) -> None:
    op.create_table(
        table,
        sa.Column("feeder_id", sa.String(), nullable=False),
        *parts,
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=f"fk_{table}_feeder_id", ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint(*key, name=f"pk_{table}"),
    )


def _create_log(table: str, *parts: sa.schema.SchemaItem) -> None:
    op.create_table(
        table,
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        *parts,
        sa.PrimaryKeyConstraint("id", name=f"pk_{table}"),
        sqlite_autoincrement=True,
    )


def upgrade() -> None:
    op.drop_table("breach_alerts")
    op.drop_table("voltage_alerts")
    _create_for_feeders(
        "feeder_summaries",
        sa.Column("version", SERIAL, nullable=False),
        sa.Column("made_at", TIME, nullable=False),
        sa.Column("holds_until", TIME, nullable=False),
        sa.Column("export_kw", sa.Double(), nullable=False),
        sa.Column("import_kw", sa.Double(), nullable=False),
        sa.Column("severity", sa.String(), nullable=False),
        sa.Column("searched_text", sa.String(), nullable=False),
        sa.Column("rank", sa.LargeBinary(), nullable=False),
        sa.Column("health", sa.String(), nullable=False),
        key=("feeder_id",),
    )
    for column in ("made_at", "holds_until", "rank"):
        op.create_index(f"ix_feeder_summaries_{column}", "feeder_summaries", [column])
    _create_for_feeders(
        "watches",
        sa.Column("subject", sa.Integer(), nullable=False),
        sa.Column("due_at", TIME, nullable=False),
        sa.Column("not_before", TIME, nullable=False),
        sa.Column("changed_from", TIME, nullable=False),
        sa.Column("unjudged_from", TIME, nullable=False),
        sa.Column("findings", sa.JSON(none_as_null=True), nullable=True),
        key=("feeder_id", "subject"),
    )
    op.create_index("ix_watches_subject_due_at", "watches", ["subject", "due_at"])
    _create_log("status_changes")
    _create_log(
        "watched_changes",
        sa.Column("subjects", sa.Integer(), nullable=False),
        sa.Column("since", TIME, nullable=True),
    )
