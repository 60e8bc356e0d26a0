"""Which folders of the store are still needed.

Only folders entered here are removed, so a store that is paired with the wrong database loses nothing.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from service.errors import StorageFullError, UnavailableError
from service.logs import logging_failure
from service.storage.arrays.blobs import BlobStore
from service.storage.arrays.folders import Folder
from service.storage.records import ACTIVE, Written, new_id
from service.storage.sql.database import Database
from service.storage.sql.tables import WITH_FOLDERS, blobs, holds, jobs

HOLD_SECONDS = 3600
# A stalled process, or a Dask thread, which cannot be interrupted, may write to a folder that has gone.
WATCH_SECONDS = 7 * 24 * 3600

log = logging.getLogger("dnetreg.storage")

NEEDED = sa.or_(
    sa.exists().where(jobs.c.id == blobs.c.job_id, jobs.c.status.in_(ACTIVE)),
    *(sa.exists().where(table.c.path == blobs.c.path) for table in WITH_FOLDERS),
)
_CHECKSUMS = sa.select(blobs.c.checksums).where(blobs.c.path == sa.bindparam("path"))


def seal(connection: sa.Connection, folder: Written | Folder) -> None:
    """Record what a finished folder holds."""
    size = sum(size for size, _ in folder.checksums.values())
    connection.execute(
        blobs.update().where(blobs.c.path == folder.path).values(checksums=folder.checksums, size=size)
    )


def upload_path(job_id: str) -> str:
    return f"uploads/{job_id}"


class Ledger:
    def __init__(self, database: Database, store: BlobStore) -> None:
        self._database = database
        self.store = store

    def enter(
        self, connection: sa.Connection, path: str, project: str, job_id: str, *, keep_seconds: float = 0
    ) -> None:
        """Record a folder. It is kept while its job is active or a result refers to it."""
        keep_until = self._database.clock + keep_seconds if keep_seconds else 0
        row = {
            "path": path,
            "project": project,
            "job_id": job_id,
            "keep_until": keep_until,
            "removed_at": None,
        }
        connection.execute(self._database.upsert(blobs, row, changing=["keep_until", "removed_at"]))

    def folder(self, path: str) -> Folder | None:
        """None if it has no checksums."""
        with self._database.read() as connection:
            checksums = connection.scalar(_CHECKSUMS, {"path": path})
        return None if checksums is None else Folder(self.store, path, checksums)

    def upload(self, job_id: str) -> Folder:
        return self.folder(upload_path(job_id)) or Folder.as_found(self.store, upload_path(job_id))

    def adopt(self, folder: Folder) -> None:
        with self._database.write() as connection:
            seal(connection, folder)

    def measure(self) -> None:
        """Enter the sizes of the results that release 0.1.0 stored."""
        published = sa.or_(*(blobs.c.path.in_(sa.select(table.c.path)) for table in WITH_FOLDERS))
        with self._database.read() as connection:
            paths = connection.scalars(sa.select(blobs.c.path).where(blobs.c.size.is_(None), published)).all()
        for path in paths:
            if size := sum(self.store.sizes(path).values()):
                with self._database.write() as connection:
                    connection.execute(blobs.update().where(blobs.c.path == path).values(size=size))

    def is_kept(self, connection: sa.Connection, path: str, seconds: float) -> bool:
        kept = sa.select(blobs.c.path).where(
            blobs.c.path == path,
            blobs.c.removed_at.is_(None),
            blobs.c.keep_until > self._database.clock + seconds,
        )
        return connection.execute(kept).first() is not None

    def release(self, paths: list[str], project: str, job_id: str) -> None:
        """Say that these folders are written no more, and remove now those of the job that nothing needs."""
        if paths:
            with suppress(UnavailableError, StorageFullError), self._database.write() as connection:
                for path in paths:
                    self.enter(connection, path, project, job_id)
        self.sweep(job_id)

    def sweep(self, job_id: str | None = None) -> list[str]:
        """Remove the folders that nothing needs. Those that stay are returned, for the next sweep."""
        entries: Sequence[sa.Row[str, float | None]] = []
        with logging_failure("sweep failed"), self._database.read() as connection:
            entries = connection.execute(self._unneeded(job_id)).all()
        left = [entry.path for entry in entries if entry.removed_at is None]
        # Each call to a store that is away takes seconds to fail.
        with suppress(UnavailableError):
            for entry in entries:
                if self._remove(entry.path) and entry.path in left:
                    left.remove(entry.path)
        return left

    def awaiting_removal(self) -> list[str]:
        with self._database.read() as connection:
            return list(connection.scalars(self._unneeded(None).where(blobs.c.removed_at.is_(None))))

    def _remove(self, path: str) -> bool:
        try:
            self.store.remove(path)
        except Exception as error:
            log.warning("a folder could not be removed", exc_info=True, extra={"folder": path})
            if isinstance(error, UnavailableError):
                raise
            return False
        with logging_failure("sweep failed"):
            self._watch(path)
        return True

    def _watch(self, path: str) -> None:
        """Remove this folder again at doubling intervals, until WATCH_SECONDS have passed."""
        clock, entry = self._database.clock, blobs.c.path == path
        removed_at = sa.func.coalesce(blobs.c.removed_at, clock)
        next_look = {"removed_at": removed_at, "keep_until": clock + (clock - removed_at), "checksums": None}
        with self._database.write() as connection:
            connection.execute(blobs.delete().where(entry, removed_at < clock - WATCH_SECONDS))
            connection.execute(blobs.update().where(entry).values(next_look))

    def _unneeded(self, job_id: str | None) -> sa.Select[str, float | None]:
        clock = self._database.clock
        held = sa.exists().where(holds.c.keep_until > clock)
        query = sa.select(blobs.c.path, blobs.c.removed_at).where(blobs.c.keep_until < clock, ~held, ~NEEDED)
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
