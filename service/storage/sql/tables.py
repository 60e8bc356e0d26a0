"""The SQL schema. A change here needs a migration, and a test compares the two."""

import json
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

FORMAT_VERSION = 1

# Every table of results by its kind. The sweeper, backups and lineage find a new one here.
RESULTS: dict[str, sa.Table] = {}


class JsonText(sa.TypeDecorator[Any]):
    """JSON kept as text, because PostgreSQL's own JSON types refuse NaN."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else json.dumps(value, separators=(",", ":"))

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Any:
        return None if value is None else json.loads(value)


class UtcTime(sa.TypeDecorator[datetime]):
    impl = sa.DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


metadata = sa.MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_name)s",
    }
)


def _required(name: str, *kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, *kind, nullable=False, **options)


def _collection(name: str, *columns: sa.schema.SchemaItem) -> sa.Table:
    """A table whose rows belong to a project and are listed by age."""
    return sa.Table(
        name,
        metadata,
        sa.Column("id", sa.Text, primary_key=True),
        _required("project", sa.Text),
        _required("created_at", UtcTime),
        *columns,
        sa.Index(f"ix_{name}_listing", "project", "created_at", "id"),
    )


def _results(name: str, *columns: sa.schema.SchemaItem) -> sa.Table:
    # `job_id` and `dataset_id` are no foreign keys, because a result outlives both.
    table = RESULTS[name.removesuffix("s")] = _collection(
        name,
        _required("format_version", sa.Integer, default=FORMAT_VERSION),
        _required("summary", JsonText),
        sa.Column("job_id", sa.Text),
        *columns,
    )
    return table


def _model_part(name: str, *columns: sa.schema.SchemaItem) -> sa.Table:
    owner = sa.ForeignKey("models.id", ondelete="CASCADE")
    return sa.Table(name, metadata, sa.Column("model_id", sa.Text, owner, primary_key=True), *columns)


jobs = _collection(
    "jobs",
    _required("format_version", sa.Integer, default=FORMAT_VERSION),
    _required("kind", sa.Text),
    _required("status", sa.Text, default="queued"),
    _required("request", JsonText),
    sa.Column("dataset_id", sa.Text),
    _required("progress", sa.Double, default=0.0),
    sa.Column("stage", sa.Text),
    sa.Column("done", sa.Integer),
    sa.Column("total", sa.Integer),
    sa.Column("seconds_left", sa.Double),
    sa.Column("result_id", sa.Text),
    sa.Column("error", JsonText),
    _required("attempt", sa.Integer, default=0),
    _required("failures", sa.Integer, default=0),
    sa.Column("lease_ends", sa.Double),
    sa.Column("checkpoint", sa.Text),
    sa.Column("started_at", UtcTime),
    sa.Column("finished_at", UtcTime),
    sa.Column("model_id", sa.Text),
    sa.Column("queued_at", UtcTime),
    sa.Column("seconds_used", sa.Double, default=0.0),
    sa.Column("turns", sa.Integer, default=0),
    sa.Index("ix_jobs_queue", "status", "created_at"),
)

datasets = _results("datasets", _required("path", sa.Text, unique=True))

models = _results("models", sa.Column("dataset_id", sa.Text))

model_arrays = _model_part(
    "model_arrays",
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("part", sa.Integer, primary_key=True),
    _required("dtype", sa.Text),
    _required("shape", JsonText),
    _required("data", sa.LargeBinary),
    sa.Column("checksum", sa.BigInteger),
)

tuning_path = _model_part(
    "tuning_path",
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("rank", sa.Integer),
    sa.Column("penalty", sa.Double),
    sa.Column("ebic", sa.Double),
    sa.Column("nll", sa.Double),
    sa.Column("n_selected", sa.Integer),
    sa.Column("converged", sa.Boolean),
)

permutations = _results(
    "permutations",
    _required("path", sa.Text, unique=True),
    _required("dataset_id", sa.Text),
    _required("first_model_id", sa.Text, sa.ForeignKey("models.id")),
    _required("second_model_id", sa.Text, sa.ForeignKey("models.id")),
)

evaluations = _results(
    "evaluations",
    _required("path", sa.Text, unique=True),
    _required("dataset_id", sa.Text),
    _required("model_id", sa.Text),
)

subjects = sa.Table(
    "subjects",
    metadata,
    sa.Column("item_id", sa.Text, primary_key=True),
    sa.Column("source_id", sa.Text, primary_key=True),
    _required("project", sa.Text),
    _required("origin", sa.Text),
    sa.Column("digests", sa.LargeBinary),  # null where they cannot be told
)

projects = sa.Table(
    "projects", metadata, sa.Column("name", sa.Text, primary_key=True), _required("last_turn", sa.BigInteger)
)

workers = sa.Table(
    "workers",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    _required("count", sa.Integer),
    _required("live_until", sa.Double),
)

aliases = sa.Table(
    "aliases",
    metadata,
    sa.Column("project", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    _required("model_id", sa.Text, sa.ForeignKey("models.id")),
    _required("created_at", UtcTime),
    _required("updated_at", UtcTime),
)

keys = _collection(
    "api_keys",
    _required("name", sa.Text),
    _required("digest", sa.Text, unique=True),
    _required("scopes", JsonText),
    _required("from_settings", sa.Boolean, default=False),
    sa.Column("expires_at", UtcTime),
    sa.Column("revoked_at", UtcTime),
)

idempotency = sa.Table(
    "idempotency_keys",
    metadata,
    sa.Column("project", sa.Text, primary_key=True),
    sa.Column("digest", sa.Text, primary_key=True),
    _required("fingerprint", sa.Text),
    _required("item_id", sa.Text),
    _required("created_at", UtcTime),
)

# Each folder of the store is entered here before it is written, and only these are ever removed.
blobs = sa.Table(
    "blobs",
    metadata,
    sa.Column("path", sa.Text, primary_key=True),
    _required("job_id", sa.Text),
    _required("keep_until", sa.Double),
    sa.Column("removed_at", sa.Double),
    sa.Column("project", sa.Text),
    sa.Column("size", sa.BigInteger),
    sa.Column("checksums", JsonText),
)

# While a backup holds the store, nothing is removed from it.
holds = sa.Table(
    "holds", metadata, sa.Column("id", sa.Text, primary_key=True), _required("keep_until", sa.Double)
)

WITH_FOLDERS = [table for table in RESULTS.values() if "path" in table.c]
