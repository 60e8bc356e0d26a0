"""The first schema. A released migration is never edited, so it shares no code with the service."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _create_jobs()
    _create_results()
    _create_model_parts()
    _create_access()
    _table(
        "blobs",
        ["path"],
        _columns(path=sa.Text, job_id=sa.Text, keep_until=sa.Double),
        _optional(removed_at=sa.Double),
    )
    _table("holds", ["id"], _columns(id=sa.Text, keep_until=sa.Double))


def _create_jobs() -> None:
    _collection(
        "jobs",
        _columns(format_version=sa.Integer, kind=sa.Text, status=sa.Text, request=sa.Text),
        _columns(progress=sa.Double, attempt=sa.Integer, failures=sa.Integer),
        _optional(dataset_id=sa.Text, result_id=sa.Text, error=sa.Text, checkpoint=sa.Text),
        _optional(stage=sa.Text, done=sa.Integer, total=sa.Integer, seconds_left=sa.Double),
        _optional(lease_ends=sa.Double, started_at=sa.DateTime, finished_at=sa.DateTime),
    )
    op.create_index("ix_jobs_queue", "jobs", ["status", "created_at"])


def _create_results() -> None:
    def common() -> list[Any]:
        return _columns(format_version=sa.Integer, summary=sa.Text) + _optional(job_id=sa.Text)

    _collection("datasets", common(), _unique("datasets", "path"))
    _collection("models", common(), _optional(dataset_id=sa.Text))
    _collection(
        "permutations",
        common(),
        _unique("permutations", "path"),
        _columns(dataset_id=sa.Text),
        _model("permutations", "first_model_id"),
        _model("permutations", "second_model_id"),
    )


def _create_model_parts() -> None:
    _table(
        "model_arrays",
        ["model_id", "name", "part"],
        _model("model_arrays", ondelete="CASCADE"),
        _columns(name=sa.Text, part=sa.Integer, dtype=sa.Text, shape=sa.Text, data=sa.LargeBinary),
    )
    _table(
        "tuning_path",
        ["model_id", "position"],
        _model("tuning_path", ondelete="CASCADE"),
        _columns(position=sa.Integer),
        _optional(rank=sa.Integer, penalty=sa.Double, ebic=sa.Double, nll=sa.Double),
        _optional(n_selected=sa.Integer, converged=sa.Boolean),
    )
    _table(
        "aliases",
        ["project", "name"],
        _columns(project=sa.Text, name=sa.Text, created_at=sa.DateTime, updated_at=sa.DateTime),
        _model("aliases"),
    )


def _create_access() -> None:
    _collection(
        "api_keys",
        _columns(name=sa.Text, scopes=sa.Text, from_settings=sa.Boolean),
        _unique("api_keys", "digest"),
        _optional(expires_at=sa.DateTime, revoked_at=sa.DateTime),
    )
    _table(
        "idempotency_keys",
        ["project", "digest"],
        _columns(project=sa.Text, digest=sa.Text, fingerprint=sa.Text, item_id=sa.Text),
        _columns(created_at=sa.DateTime),
    )


def _collection(name: str, *groups: list[Any]) -> None:
    _table(name, ["id"], _columns(id=sa.Text, project=sa.Text, created_at=sa.DateTime), *groups)
    op.create_index(f"ix_{name}_listing", name, ["project", "created_at", "id"])


def _table(name: str, key: list[str], *groups: list[Any]) -> None:
    items = [item for group in groups for item in group]
    op.create_table(name, *items, sa.PrimaryKeyConstraint(*key, name=f"pk_{name}"))


def _columns(**kinds: Any) -> list[Any]:
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _optional(**kinds: Any) -> list[Any]:
    return [sa.Column(name, kind) for name, kind in kinds.items()]


def _unique(table: str, column: str) -> list[Any]:
    return [*_columns(**{column: sa.Text}), sa.UniqueConstraint(column, name=f"uq_{table}_{column}")]


def _model(table: str, column: str = "model_id", ondelete: str | None = None) -> list[Any]:
    link = sa.ForeignKeyConstraint([column], ["models.id"], name=f"fk_{table}_{column}", ondelete=ondelete)
    return [*_columns(**{column: sa.Text}), link]
