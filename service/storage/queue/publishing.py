"""Writes a job's result, inside the transaction that ends the job."""

import sqlalchemy as sa

from service.storage.records import (
    DatasetContent,
    EvaluationContent,
    Job,
    Json,
    ModelContent,
    PermutationContent,
    Result,
    Written,
    new_id,
    now,
)
from service.storage.results import lineage
from service.storage.results.models import insert_model
from service.storage.sql import ledger, tables


def publish(connection: sa.Connection, job: Job, result: Result) -> str:
    """The id of the new item."""
    parts = []
    match result:
        case ModelContent():
            item_id = insert_model(connection, job.project, result, job)
        case DatasetContent():
            item_id = _insert(connection, tables.datasets, "ds", job, result.summary, result.folder)
        case PermutationContent():
            parts = [insert_model(connection, job.project, model, job) for model in result.models]
            links = {"dataset_id": job.dataset_id, "first_model_id": parts[0], "second_model_id": parts[1]}
            item_id = _insert(
                connection, tables.permutations, "perm", job, result.summary, result.folder, links
            )
        case EvaluationContent():
            links = {"dataset_id": job.dataset_id, "model_id": job.model_id}
            item_id = _insert(
                connection, tables.evaluations, "eval", job, result.summary, result.folder, links
            )
    for each in item_id, *parts:
        lineage.record(connection, job, each, result.subjects)
    return item_id


def _insert(
    connection: sa.Connection,
    table: sa.Table,
    prefix: str,
    job: Job,
    summary: Json,
    folder: Written,
    links: Json | None = None,
) -> str:
    item_id = new_id(prefix)
    row = {"id": item_id, "project": job.project, "created_at": now(), "job_id": job.id}
    connection.execute(table.insert().values(**row, **links or {}, summary=summary, path=folder.path))
    ledger.seal(connection, folder)
    return item_id
