"""What datasets, models, comparisons and evaluations have in common: how they are read, and all that goes."""

from dataclasses import dataclass
from typing import TypeVar

import sqlalchemy as sa

from service.errors import ConflictError, StoreRefusedError
from service.logs import logging_failure
from service.storage.arrays import audits
from service.storage.arrays.folders import Folder
from service.storage.arrays.kept import Kept
from service.storage.records import (
    ACTIVE,
    Arrays,
    Dataset,
    Evaluation,
    Json,
    Model,
    Permutation,
)
from service.storage.results.lineage import Lineage
from service.storage.sql import tables
from service.storage.sql.collection import Collection
from service.storage.sql.database import Database
from service.storage.sql.ledger import Ledger

Stored = TypeVar("Stored", bound=Dataset | Model | Permutation | Evaluation)
WithFolder = TypeVar("WithFolder", bound=Dataset | Permutation | Evaluation)


@dataclass(frozen=True)
class Keepers:
    """All that keep a part of a result."""

    database: Database
    ledger: Ledger
    lineage: Lineage
    kept: Kept


class Results(Collection[Stored]):
    def __init__(self, keepers: Keepers) -> None:
        super().__init__(keepers.database)
        self._keepers = keepers

    def _deleting(self, connection: sa.Connection, item: Stored) -> None:
        self._keepers.lineage.forget(connection, item.id)

    def _deleted(self, item: Stored) -> None:
        self._keepers.kept.forget(item.id)
        super()._deleted(item)

    def _refuse_if_in_use(self, connection: sa.Connection, column: sa.Column[str], item_id: str) -> None:
        jobs = tables.jobs.c
        query = sa.select(jobs.id).where(column == item_id, jobs.status.in_(ACTIVE)).limit(5)
        if users := connection.scalars(query).all():
            raise ConflictError(
                f"{self.noun.capitalize()} {item_id} is in use by unfinished jobs: {', '.join(users)}.",
                remedy="Wait for them or cancel them, then delete it.",
            )


class ResultsWithFolders(Results[WithFolder]):
    """Items that each have a folder in the store, which goes when they do."""

    @staticmethod
    def find_fault(folder: Folder, summary: Json) -> str | None:
        """For a folder that has no checksums."""
        return "the checksums are missing"

    def folder(self, item: WithFolder) -> Folder:
        """One from release 0.1.0 is read through and audited first, once."""
        ledger = self._keepers.ledger
        if folder := ledger.folder(item.path):
            return folder
        folder = audits.audit(ledger.store, item.path, item.summary, self.find_fault)
        with logging_failure("checksums not saved"):
            ledger.adopt(folder)
        return folder

    def arrays(self, item: WithFolder) -> Arrays:
        return self.folder(item).read_arrays()

    def check(self, item: WithFolder) -> None:
        """Read every file, and raise DamagedStoreError if one is missing or altered."""
        self.folder(item).check()

    def _deleted(self, item: WithFolder) -> None:
        left = self._keepers.ledger.sweep(item.job_id)
        super()._deleted(item)
        if left:
            raise StoreRefusedError(
                f"{item.id} is no longer listed, but the store has not removed its files: {', '.join(left)}.",
                remedy="Removal is tried again at every sweep. If it keeps failing, the log says why; "
                "`dnetreg verify` lists what is left.",
            )
