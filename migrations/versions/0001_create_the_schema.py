"""Create the schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
TIME = sa.DateTime(timezone=True)
JSON = sa.JSON(none_as_null=True)


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("digest", sa.String(), nullable=False),
        sa.Column("role", sa.String(), nullable=False),
        sa.Column("name", sa.String(), nullable=True),
        sa.Column("aggregator", sa.String(), nullable=True),
        sa.Column("feeder_id", sa.String(), nullable=True),
        sa.Column("customer_id", sa.String(), nullable=True),
        sa.Column("lfdi", sa.String(), nullable=True),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("revoked_at", TIME, nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_api_keys")),
        sa.UniqueConstraint("digest", name=op.f("uq_api_keys_digest")),
    )
    op.create_index("ix_api_keys_feeder_id", "api_keys", ["feeder_id"])
    in_force = sa.text("revoked_at IS NULL")
    op.create_index(
        "ix_api_keys_lfdi",
        "api_keys",
        ["lfdi"],
        unique=True,
        postgresql_where=in_force,
        sqlite_where=in_force,
    )
    op.create_table(
        "feeders",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("timezone", sa.String(), nullable=False),
        sa.Column("policy", JSON, nullable=False),
        sa.Column("interval_minutes", sa.Integer(), nullable=False),
        sa.Column("horizon_hours", sa.Integer(), nullable=False),
        sa.Column("gate_closure_minutes", sa.Integer(), nullable=False),
        sa.Column("automatic", sa.Boolean(), nullable=False),
        sa.Column("network_id", SERIAL, nullable=True),
        sa.Column("revision", SERIAL, nullable=False),
        sa.Column("changed_at", TIME, nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_feeders")),
    )
    op.create_table(
        "heartbeats",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("kind", sa.String(), nullable=False),
        sa.Column("concurrency", sa.Integer(), nullable=False),
        sa.Column("seen_at", TIME, nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_heartbeats")),
    )
    op.create_table(
        "customers",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=True),
        sa.Column("aggregator", sa.String(), nullable=True),
        sa.Column("connection_point_id", sa.String(), nullable=True),
        sa.Column("lfdi", sa.String(), nullable=True),
        sa.Column("export_limit_kw", sa.Double(), nullable=True),
        sa.Column("import_limit_kw", sa.Double(), nullable=True),
        sa.Column("export_weight", sa.Double(), nullable=True),
        sa.Column("import_weight", sa.Double(), nullable=True),
        sa.Column("fallback_export_kw", sa.Double(), nullable=False),
        sa.Column("fallback_import_kw", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_customers_feeder_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("feeder_id", "id", name=op.f("pk_customers")),
        sa.UniqueConstraint("lfdi", name=op.f("uq_customers_lfdi")),
    )
    op.create_table(
        "forecasts",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("source_pu", sa.Double(), nullable=True),
        sa.Column("loads", JSON, nullable=False),
        sa.Column("posted_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_forecasts_feeder_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("feeder_id", "start", name=op.f("pk_forecasts")),
    )
    op.create_index("ix_forecasts_end", "forecasts", ["end"])
    op.create_table(
        "network_uploads",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("filename", sa.String(), nullable=False),
        sa.Column("settings", JSON, nullable=False),
        sa.Column("report", JSON, nullable=True),
        sa.Column("uploaded_at", TIME, nullable=False),
        sa.Column("model", sa.LargeBinary(), nullable=False),
        sa.Column("imported", sa.LargeBinary(), nullable=True),
        sa.Column("geometry", sa.LargeBinary(), nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id"],
            ["feeders.id"],
            name=op.f("fk_network_uploads_feeder_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_network_uploads")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_network_uploads_feeder_id", "network_uploads", ["feeder_id"])
    op.create_table(
        "runs",
        sa.Column("number", SERIAL, nullable=False),
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("publish", sa.Boolean(), nullable=False),
        sa.Column("automatic", sa.Boolean(), nullable=False),
        sa.Column("policy_changes", JSON, nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_runs_feeder_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_runs")),
        sa.UniqueConstraint("id", name=op.f("uq_runs_id")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_runs_end", "runs", ["end"])
    op.create_index("ix_runs_feeder_id_number", "runs", ["feeder_id", "number"])
    op.create_table(
        "stale_intervals",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("since", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id"],
            ["feeders.id"],
            name=op.f("fk_stale_intervals_feeder_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("feeder_id", "start", name=op.f("pk_stale_intervals")),
    )
    op.create_index("ix_stale_intervals_start", "stale_intervals", ["start"])
    op.create_table(
        "declarations",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("valid_from", TIME, nullable=False),
        sa.Column("valid_until", TIME, nullable=False),
        sa.Column("capability", JSON, nullable=False),
        sa.Column("declared_by", sa.String(), nullable=False),
        sa.Column("declared_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id", "customer_id"],
            ["customers.feeder_id", "customers.id"],
            name=op.f("fk_declarations_feeder_id_customer_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "feeder_id", "customer_id", "valid_from", name=op.f("pk_declarations")
        ),
    )
    op.create_table(
        "designs",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("run_id", sa.String(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("revision", SERIAL, nullable=True),
        sa.Column("network_id", SERIAL, nullable=True),
        sa.Column("case_file", sa.LargeBinary(), nullable=True),
        sa.Column("result_file", sa.LargeBinary(), nullable=True),
        sa.Column("result_status", sa.String(), nullable=True),
        sa.Column("summary", JSON, nullable=True),
        sa.Column("warnings", JSON, nullable=False),
        sa.Column("error", JSON, nullable=True),
        sa.Column("publication", sa.String(), nullable=True),
        sa.Column("finished_at", TIME, nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_designs_feeder_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["run_id"], ["runs.id"], name=op.f("fk_designs_run_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_designs")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_designs_feeder_id_start", "designs", ["feeder_id", "start"])
    op.create_index("ix_designs_finished_at", "designs", ["finished_at"])
    op.create_index("ix_designs_status_end", "designs", ["status", "end"])
    op.create_index("ix_designs_run_id", "designs", ["run_id"])
    op.create_table(
        "cohort_sets",
        sa.Column("design_id", SERIAL, nullable=False),
        sa.Column("aggregator", sa.String(), nullable=False),
        sa.Column("envelope", JSON, nullable=False),
        sa.ForeignKeyConstraint(
            ["design_id"], ["designs.id"], name=op.f("fk_cohort_sets_design_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("design_id", "aggregator", name=op.f("pk_cohort_sets")),
    )
    op.create_table(
        "customer_sets",
        sa.Column("design_id", SERIAL, nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("envelope", JSON, nullable=False),
        sa.ForeignKeyConstraint(
            ["design_id"],
            ["designs.id"],
            name=op.f("fk_customer_sets_design_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("design_id", "customer_id", name=op.f("pk_customer_sets")),
    )
    op.create_table(
        "jobs",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("upload_id", SERIAL, nullable=True),
        sa.Column("design_id", SERIAL, nullable=True),
        sa.Column("run_id", sa.String(), nullable=True),
        sa.Column("queued_at", TIME, nullable=False),
        sa.Column("can_wait", sa.Boolean(), nullable=False),
        sa.Column("due_at", TIME, nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("leased_until", TIME, nullable=True),
        sa.ForeignKeyConstraint(
            ["design_id"], ["designs.id"], name=op.f("fk_jobs_design_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_jobs_feeder_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["upload_id"],
            ["network_uploads.id"],
            name=op.f("fk_jobs_upload_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_jobs")),
        sa.UniqueConstraint("design_id", name=op.f("uq_jobs_design_id")),
        sa.UniqueConstraint("upload_id", name=op.f("uq_jobs_upload_id")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_jobs_can_wait_due_at_id", "jobs", ["can_wait", "due_at", "id"])
    op.create_index("ix_jobs_leased_until", "jobs", ["leased_until"])
    op.create_index("ix_jobs_run_id", "jobs", ["run_id"])
    op.create_index("ix_jobs_feeder_id", "jobs", ["feeder_id"])
    op.create_table(
        "publications",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("design_id", SERIAL, nullable=False),
        sa.Column("run_id", sa.String(), nullable=False),
        sa.Column("status", sa.String(), nullable=False),
        sa.Column("export_kw", sa.Double(), nullable=False),
        sa.Column("import_kw", sa.Double(), nullable=False),
        sa.Column("alerts", JSON, nullable=True),
        sa.Column("final_at", TIME, nullable=False),
        sa.Column("published_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["design_id"],
            ["designs.id"],
            name=op.f("fk_publications_design_id"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["feeder_id"],
            ["feeders.id"],
            name=op.f("fk_publications_feeder_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("feeder_id", "start", name=op.f("pk_publications")),
        sa.UniqueConstraint("design_id", name=op.f("uq_publications_design_id")),
    )
    op.create_index("ix_publications_end", "publications", ["end"])
    op.create_table(
        "overrides",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("reason", sa.String(), nullable=False),
        sa.Column("customers", JSON, nullable=True),
        sa.Column("export_kw", sa.Double(), nullable=True),
        sa.Column("import_kw", sa.Double(), nullable=True),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("created_by", sa.String(), nullable=False),
        sa.Column("lifted_at", TIME, nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_overrides_feeder_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_overrides")),
    )
    op.create_index("ix_overrides_feeder_id_end", "overrides", ["feeder_id", "end"])
    op.create_table(
        "allocations",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("aggregator", sa.String(), nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("boxes", JSON, nullable=False),
        sa.Column("made_at", TIME, nullable=False),
        sa.Column("lapsed_at", TIME, nullable=True),
        sa.Column("lapsed_because", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id"], ["feeders.id"], name=op.f("fk_allocations_feeder_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("feeder_id", "start", "aggregator", name=op.f("pk_allocations")),
    )
    op.create_index("ix_allocations_end", "allocations", ["end"])
    op.create_table(
        "past_registrations",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("until", TIME, nullable=False),
        sa.Column("aggregator", sa.String(), nullable=True),
        sa.Column("fallback_export_kw", sa.Double(), nullable=False),
        sa.Column("fallback_import_kw", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id", "customer_id"],
            ["customers.feeder_id", "customers.id"],
            name=op.f("fk_past_registrations_feeder_id_customer_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "feeder_id", "customer_id", "until", name=op.f("pk_past_registrations")
        ),
    )
    op.create_table(
        "measurements",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("customer_id", sa.String(), nullable=False),
        sa.Column("start", TIME, nullable=False),
        sa.Column("end", TIME, nullable=False),
        sa.Column("site_kw", sa.Double(), nullable=False),
        sa.Column("site_kvar", sa.Double(), nullable=True),
        sa.Column("voltage_v", sa.Double(), nullable=True),
        sa.Column("reported_by", sa.String(), nullable=False),
        sa.Column("key_id", sa.String(), nullable=False),
        sa.Column("received_at", TIME, nullable=False),
        sa.ForeignKeyConstraint(
            ["feeder_id", "customer_id"],
            ["customers.feeder_id", "customers.id"],
            name=op.f("fk_measurements_feeder_id_customer_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "feeder_id", "customer_id", "start", "end", name=op.f("pk_measurements")
        ),
    )
    op.create_index("ix_measurements_start", "measurements", ["start"])
    op.create_index("ix_measurements_feeder_id_start", "measurements", ["feeder_id", "start"])
    op.create_table(
        "breach_alerts",
        sa.Column("feeder_id", sa.String(), nullable=False),
        sa.Column("judged_at", TIME, nullable=False),
        sa.Column("alert", JSON, nullable=True),
        sa.ForeignKeyConstraint(
            ["feeder_id"],
            ["feeders.id"],
            name=op.f("fk_breach_alerts_feeder_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("feeder_id", name=op.f("pk_breach_alerts")),
    )
    op.create_table(
        "audit_entries",
        sa.Column("id", SERIAL, nullable=False),
        sa.Column("time", TIME, nullable=False),
        sa.Column("key_id", sa.String(), nullable=False),
        sa.Column("role", sa.String(), nullable=False),
        sa.Column("action", sa.String(), nullable=False),
        sa.Column("feeder_id", sa.String(), nullable=True),
        sa.Column("object_id", sa.String(), nullable=True),
        sa.Column("request", JSON, nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit_entries")),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_audit_entries_feeder_id_id", "audit_entries", ["feeder_id", "id"])
    op.create_index("ix_audit_entries_time", "audit_entries", ["time"])
    op.create_table(
        "receipts",
        sa.Column("key_id", sa.String(), nullable=False),
        sa.Column("idempotency_key", sa.String(), nullable=False),
        sa.Column("fingerprint", sa.String(), nullable=False),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("status", sa.Integer(), nullable=True),
        sa.Column("headers", JSON, nullable=True),
        sa.Column("body", sa.LargeBinary(), nullable=True),
        sa.PrimaryKeyConstraint("key_id", "idempotency_key", name=op.f("pk_receipts")),
    )
    op.create_index("ix_receipts_created_at", "receipts", ["created_at"])
