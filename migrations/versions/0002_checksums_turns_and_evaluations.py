"""Checksums, projects' turns and storage, live workers, evaluations, and the subjects behind each item."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_NEW_COLUMNS = {
    "jobs": {"model_id": sa.Text, "queued_at": sa.DateTime, "seconds_used": sa.Double, "turns": sa.Integer},
    "blobs": {"project": sa.Text, "size": sa.BigInteger, "checksums": sa.Text},
    "model_arrays": {"checksum": sa.BigInteger},
}


def upgrade() -> None:
    for table, columns in _NEW_COLUMNS.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    op.execute("UPDATE jobs SET queued_at = created_at, seconds_used = 0, turns = 0")
    op.execute(
        """UPDATE blobs SET project = COALESCE(
            (SELECT project FROM datasets WHERE datasets.path = blobs.path),
            (SELECT project FROM permutations WHERE permutations.path = blobs.path),
            (SELECT project FROM jobs WHERE jobs.id = blobs.job_id))"""
    )
    _create_evaluations()
    op.create_table(
        "projects",
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("last_turn", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("name", name="pk_projects"),
    )
    op.create_table(
        "workers",
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("count", sa.Integer, nullable=False),
        sa.Column("live_until", sa.Double, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_workers"),
    )
    op.create_table(
        "subjects",
        *(sa.Column(name, sa.Text, nullable=False) for name in ("item_id", "source_id", "project", "origin")),
        sa.Column("digests", sa.LargeBinary),
        sa.PrimaryKeyConstraint("item_id", "source_id", name="pk_subjects"),
    )


def _create_evaluations() -> None:
    texts = "id", "project", "summary", "path", "dataset_id", "model_id"
    op.create_table(
        "evaluations",
        *(sa.Column(name, sa.Text, nullable=False) for name in texts),
        sa.Column("created_at", sa.DateTime, nullable=False),
        sa.Column("format_version", sa.Integer, nullable=False),
        sa.Column("job_id", sa.Text),
        sa.PrimaryKeyConstraint("id", name="pk_evaluations"),
        sa.UniqueConstraint("path", name="uq_evaluations_path"),
    )
    op.create_index("ix_evaluations_listing", "evaluations", ["project", "created_at", "id"])
