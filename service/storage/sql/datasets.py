"""Datasets: a summary in SQL, and a Zarr group in the store."""

from typing import TYPE_CHECKING

import sqlalchemy as sa

from service.errors import ConflictError
from service.storage.records import ACTIVE, Dataset, DatasetContent, Job, new_id, now
from service.storage.sql import tables
from service.storage.sql.collection import CollectionWithFolders

if TYPE_CHECKING:
    from zarr.abc.store import Store


class Datasets(CollectionWithFolders[Dataset]):
    table = tables.datasets
    noun = "dataset"
    record = Dataset

    def store(self, dataset: Dataset) -> "Store":
        return self._store.zarr(dataset.path, read_only=True)

    def _check_unused(self, connection: sa.Connection, item: Dataset) -> None:
        jobs = tables.jobs.c
        query = sa.select(jobs.id).where(jobs.dataset_id == item.id, jobs.status.in_(ACTIVE)).limit(5)
        if users := connection.scalars(query).all():
            raise ConflictError(
                f"Dataset {item.id} is in use by unfinished jobs: {', '.join(users)}.",
                remedy="Wait for them or cancel them, then delete it.",
            )


def insert_dataset(connection: sa.Connection, job: Job, content: DatasetContent) -> str:
    dataset_id = new_id("ds")
    row = {"id": dataset_id, "project": job.project, "created_at": now(), "job_id": job.id}
    connection.execute(tables.datasets.insert().values(**row, summary=content.summary, path=content.path))
    return dataset_id
