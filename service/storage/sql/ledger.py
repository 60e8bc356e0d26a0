"""Which folders of the store are still needed.

Only folders entered here are removed, so a store that is paired with the wrong database loses nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from service.errors import StorageFullError, UnavailableError
from service.logs import logging_failure
from service.storage.arrays.blobs import BlobStore
from service.storage.records import ACTIVE, new_id
from service.storage.sql.database import Database
from service.storage.sql.tables import blobs, datasets, holds, jobs, permutations

HOLD_SECONDS = 3600
# A stalled process, or a Dask thread, which cannot be interrupted, may write to a folder that has gone.
WATCH_SECONDS = 7 * 24 * 3600


def upload_path(job_id: str) -> str:
    return f"uploads/{job_id}"


class Ledger:
    def __init__(self, database: Database, store: BlobStore) -> None:
        self._database = database
        self._store = store

    def enter(self, connection: sa.Connection, path: str, job_id: str, *, keep_seconds: float = 0) -> None:
        """Record a folder. It is kept while its job is active or a result refers to it."""
        keep_until = self._database.clock + keep_seconds if keep_seconds else 0
        row = {"path": path, "job_id": job_id, "keep_until": keep_until, "removed_at": None}
        connection.execute(self._database.upsert(blobs, row, changing=["keep_until", "removed_at"]))

    def is_kept(self, connection: sa.Connection, path: str, seconds: float) -> bool:
        kept = sa.select(blobs.c.path).where(
            blobs.c.path == path,
            blobs.c.removed_at.is_(None),
            blobs.c.keep_until > self._database.clock + seconds,
        )
        return connection.execute(kept).first() is not None

    def release(self, paths: list[str], job_id: str) -> None:
        """Say that these folders are written no more, and remove now those of the job that nothing needs."""
        with suppress(UnavailableError, StorageFullError), self._database.write() as connection:
            for path in paths:
                self.enter(connection, path, job_id)
        self.sweep(job_id)

    def sweep(self, job_id: str | None = None) -> None:
        """Remove the folders that nothing needs. Whatever fails here is left for the next sweep."""
        paths: Sequence[str] = []
        with logging_failure("sweep failed"), self._database.read() as connection:
            paths = connection.scalars(self._unneeded(job_id)).all()
        for path in paths:
            with logging_failure("sweep failed"):
                self._store.remove(path)
                self._watch(path)

    def _watch(self, path: str) -> None:
        """Remove this folder again at doubling intervals, until WATCH_SECONDS have passed."""
        clock, entry = self._database.clock, blobs.c.path == path
        removed_at = sa.func.coalesce(blobs.c.removed_at, clock)
        next_look = {"removed_at": removed_at, "keep_until": clock + (clock - removed_at)}
        with self._database.write() as connection:
            connection.execute(blobs.delete().where(entry, removed_at < clock - WATCH_SECONDS))
            connection.execute(blobs.update().where(entry).values(next_look))

    def _unneeded(self, job_id: str | None) -> sa.Select[str]:
        clock = self._database.clock
        query = sa.select(blobs.c.path).where(
            blobs.c.keep_until < clock,
            ~sa.exists().where(holds.c.keep_until > clock),
            ~sa.exists().where(jobs.c.id == blobs.c.job_id, jobs.c.status.in_(ACTIVE)),
            ~sa.exists().where(datasets.c.path == blobs.c.path),
            ~sa.exists().where(permutations.c.path == blobs.c.path),
        )
        return query if job_id is None else query.where(blobs.c.job_id == job_id)

    @contextmanager
    def held(self) -> Iterator[Callable[[], None]]:
        """Stop all removal. The hold lapses after HOLD_SECONDS unless the yielded function renews it."""
        row = {"id": new_id("hold"), "keep_until": self._database.clock + HOLD_SECONDS}

        def renew() -> None:
            with self._database.write() as connection:
                connection.execute(self._database.upsert(holds, row, changing=["keep_until"]))

        renew()
        try:
            yield renew
        finally:
            with self._database.write() as connection:
                connection.execute(holds.delete().where(holds.c.id == row["id"]))
