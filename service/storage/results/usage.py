"""How much each project keeps, and the limit on it."""

import sqlalchemy as sa

from service.errors import StorageFullError
from service.storage.sql.database import Database
from service.storage.sql.ledger import NEEDED
from service.storage.sql.tables import blobs, model_arrays, models

# Kinds of job that run even in a project that is full.
WHATEVER_IS_STORED = ("withdrawal",)


class Usage:
    def __init__(self, database: Database, limit: int | None) -> None:
        self._database = database
        self._limit = limit

    def check(self, connection: sa.Connection, project: str, adding: int = 0) -> None:
        if self._limit is None:
            return
        self._database.lock(connection, project)
        if (total := used_bytes(connection, project) + adding) > self._limit:
            raise StorageFullError(
                f"This project would hold {total:,} bytes; its limit is {self._limit:,}.",
                remedy="Delete datasets or results, or have DNETREG_MAX_PROJECT_BYTES raised.",
            )


def used_bytes(connection: sa.Connection, project: str) -> int:
    """Of its datasets, its results and its waiting uploads."""
    in_store = sa.select(sa.func.sum(blobs.c.size)).where(blobs.c.project == project, NEEDED)
    tensors = sa.select(sa.func.sum(sa.func.length(model_arrays.c.data))).select_from(
        model_arrays.join(models)
    )
    queries = in_store, tensors.where(models.c.project == project)
    return sum(int(connection.scalar(query) or 0) for query in queries)
