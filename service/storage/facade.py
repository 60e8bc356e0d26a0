"""The one object through which the API, the workers and the command reach what is stored."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from service.errors import ServiceError, UnavailableError
from service.files import make_private
from service.settings import Settings
from service.storage.arrays.blobs import blob_store
from service.storage.arrays.faults import reporting_store_faults, store_away
from service.storage.arrays.kept import Kept
from service.storage.arrays.scratch import scratch_folder, sweep_scratch
from service.storage.queue.changes import Changes
from service.storage.queue.jobs import Jobs
from service.storage.queue.leases import Leases
from service.storage.queue.presence import Presence
from service.storage.records import Item
from service.storage.results.aliases import Aliases
from service.storage.results.base import Keepers, Results
from service.storage.results.lineage import Lineage
from service.storage.results.models import Models
from service.storage.results.usage import Usage
from service.storage.results.with_folders import Datasets, Evaluations, Permutations
from service.storage.sql import idempotency, space, tables
from service.storage.sql.collection import Collection
from service.storage.sql.database import Database
from service.storage.sql.keys import Keys
from service.storage.sql.ledger import Ledger
from service.storage.sql.migrate import migrate


class Storage:
    """Making one touches nothing; `open` also prepares the folders and the database."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.is_new = False  # whether `open` made the database
        self.database = database = Database(settings)
        self.blobs = blobs = blob_store(settings)
        self.changes = Changes()
        self.ledger = ledger = Ledger(database, blobs)
        self.lineage = Lineage(database, ledger)
        self.kept = Kept(settings.reports_dir, settings.report_cache_bytes)
        keepers = Keepers(database, ledger, self.lineage, self.kept)
        usage = Usage(database, settings.max_project_bytes)
        self.keys = Keys(database)
        self.datasets = Datasets(keepers)
        self.models = Models(keepers, usage)
        self.aliases = Aliases(database, self.models)
        self.permutations = Permutations(keepers)
        self.evaluations = Evaluations(keepers)
        self.jobs = Jobs(keepers, usage, self.changes, settings.max_queued_jobs)
        self.leases = Leases(database, ledger, usage, self.changes, settings)
        self.presence = Presence(database)
        self.results: dict[str, Results[Any]] = {
            kind: getattr(self, table.name) for kind, table in tables.RESULTS.items()
        }

    @classmethod
    def open(cls, settings: Settings) -> Self:
        storage = cls(settings)
        with ExitStack() as on_failure:
            on_failure.push(storage)
            try:
                settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                storage._migrate()
                storage.blobs.prepare()
            except OSError as error:
                raise UnavailableError(
                    f"{error.filename} cannot be used as a folder: {error.strerror}.",
                    remedy="Choose a data directory and a store that this user can write.",
                ) from error
            on_failure.pop_all()
        return storage

    def _migrate(self) -> None:
        try:
            self.is_new = migrate(self.database) is None
            if self.database.is_sqlite:
                for suffix in "", "-journal":
                    make_private(Path(f"{self.database.address}{suffix}"))
            space.make_shrinkable(self.database)
        except (UnavailableError, sa.exc.DatabaseError) as error:
            cause = getattr(error, "orig", None) or getattr(error.__cause__, "orig", None)
            if cause is None:
                raise
            raise UnavailableError(
                f"The database {self.database.address} cannot be opened: {str(cause).splitlines()[0]}.",
                remedy="Check DNETREG_DATABASE_URL or the data directory.",
            ) from error

    def staging(self) -> AbstractContextManager[Path]:
        """A local folder that is removed afterwards, or by a sweep if this process is killed."""
        return scratch_folder(self.settings.scratch_dir)

    @contextmanager
    def reading(self, collection: Collection[Item], project: str, item_id: str) -> Iterator[Item]:
        """An item whose files are about to be read. If they turn out to have gone, the error says why."""
        item = collection.get(project, item_id)
        try:
            with reporting_store_faults():
                yield item
        except Exception as error:
            if isinstance(error, ServiceError) and error.status < 500:
                raise
            collection.get(project, item_id)  # a 404 if it was deleted meanwhile
            if isinstance(error, UnavailableError) or self.blobs.is_usable():
                raise
            raise store_away() from error

    def check(self) -> dict[str, bool]:
        return {"database": self._database_answers(), "store": self.blobs.is_usable()}

    def _database_answers(self) -> bool:
        try:
            with self.database.read() as connection:
                connection.execute(sa.select(tables.jobs.c.id).limit(1)).first()
        except (ServiceError, sa.exc.DBAPIError):
            return False
        return True

    def sweep(self) -> None:
        """Remove what killed processes, ended jobs and deleted items have left."""
        sweep_scratch(self.settings.scratch_dir)
        self._forget_reports_of_deleted_items()
        self.ledger.sweep()
        with self.database.write() as connection:
            idempotency.forget_old(connection)
        if space.has_free_pages(self.database):
            space.reclaim(self.database)
        if self.settings.max_project_bytes:
            self.ledger.measure()

    def _forget_reports_of_deleted_items(self) -> None:
        """Another server may have deleted them."""
        if not (gone := set(self.kept.items())):
            return
        with self.database.read() as connection:
            for table in tables.RESULTS.values():
                gone -= set(connection.scalars(sa.select(table.c.id)))
        for item_id in gone:
            self.kept.forget(item_id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()
