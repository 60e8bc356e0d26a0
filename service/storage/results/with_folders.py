"""Datasets, comparisons and evaluations: a summary in SQL, and a Zarr group in the store."""

import sqlalchemy as sa

from service.storage.arrays import audits
from service.storage.records import Dataset, Evaluation, Permutation
from service.storage.results.base import ResultsWithFolders
from service.storage.sql import tables


class Datasets(ResultsWithFolders[Dataset]):
    table = tables.datasets
    noun = "dataset"
    record = Dataset
    find_fault = staticmethod(audits.dataset_fault)

    def delete(self, project: str, item_id: str) -> None:
        self._keepers.lineage.complete(project)  # while the subjects of its older results can be told
        super().delete(project, item_id)

    def _deleting(self, connection: sa.Connection, item: Dataset) -> None:
        self._refuse_if_in_use(connection, tables.jobs.c.dataset_id, item.id)
        super()._deleting(connection, item)


class Permutations(ResultsWithFolders[Permutation]):
    table = tables.permutations
    noun = "permutation result"
    record = Permutation
    find_fault = staticmethod(audits.comparison_fault)


class Evaluations(ResultsWithFolders[Evaluation]):
    table = tables.evaluations
    noun = "evaluation"
    record = Evaluation
