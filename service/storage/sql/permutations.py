"""Permutation results: a summary and the two group models in SQL, and the arrays in the store."""

import sqlalchemy as sa

from service.storage.records import Arrays, Job, Permutation, PermutationContent, new_id, now
from service.storage.sql import tables
from service.storage.sql.arrays import read_group
from service.storage.sql.collection import CollectionWithFolders
from service.storage.sql.models import insert_model


class Permutations(CollectionWithFolders[Permutation]):
    table = tables.permutations
    noun = "permutation result"
    record = Permutation

    def arrays(self, permutation: Permutation) -> Arrays:
        return read_group(self._store.zarr(permutation.path, read_only=True))


def insert_permutation(connection: sa.Connection, job: Job, content: PermutationContent) -> str:
    result_id = new_id("perm")
    first, second = (insert_model(connection, job.project, model, job) for model in content.models)
    connection.execute(
        tables.permutations.insert().values(
            id=result_id,
            project=job.project,
            created_at=now(),
            job_id=job.id,
            dataset_id=job.dataset_id,
            summary=content.summary,
            path=content.path,
            first_model_id=first,
            second_model_id=second,
        )
    )
    return result_id
