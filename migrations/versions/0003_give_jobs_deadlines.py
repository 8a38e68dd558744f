"""Give jobs deadlines, and record how far each process's clock is off."""

from datetime import timedelta

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

TIME = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.add_column("heartbeats", sa.Column("clock_offset_s", sa.Double(), nullable=True))
    op.add_column("jobs", sa.Column("deadline", TIME, nullable=True))
    op.add_column("jobs", sa.Column("not_before", TIME, nullable=True))
    op.drop_index("ix_jobs_can_wait_due_at_id", "jobs")
    op.drop_column("jobs", "can_wait")
    op.create_index("ix_jobs_deadline_due_at_id", "jobs", ["deadline", "due_at", "id"])
    op.execute("UPDATE jobs SET deadline = queued_at WHERE upload_id IS NOT NULL")
    give_designs_their_gates(op.get_bind())


def give_designs_their_gates(connection: sa.Connection) -> None:
    to_publish = sa.text("""
        SELECT jobs.id, designs.start, feeders.gate_closure_minutes
        FROM jobs
        JOIN designs ON designs.id = jobs.design_id
        JOIN runs ON runs.id = designs.run_id
        JOIN feeders ON feeders.id = jobs.feeder_id
        WHERE runs.publish AND designs."end" > jobs.queued_at
    """).columns(start=TIME)
    gates = [
        {"job": job, "gate": start - timedelta(minutes=minutes)}
        for job, start, minutes in connection.execute(to_publish)
    ]
    if gates:
        change = sa.text("UPDATE jobs SET deadline = :gate WHERE id = :job")
        connection.execute(change.bindparams(sa.bindparam("gate", type_=TIME)), gates)
