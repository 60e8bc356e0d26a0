"""The one object through which the API, the workers and the command reach what is stored."""

from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Self

import sqlalchemy as sa

from service.errors import ServiceError, UnavailableError
from service.settings import Settings
from service.storage.arrays.blobs import blob_store
from service.storage.arrays.scratch import scratch_folder, sweep_scratch
from service.storage.sql import idempotency, tables
from service.storage.sql.aliases import Aliases
from service.storage.sql.changes import Changes
from service.storage.sql.database import Database
from service.storage.sql.datasets import Datasets
from service.storage.sql.jobs import Jobs
from service.storage.sql.keys import Keys
from service.storage.sql.leases import Leases
from service.storage.sql.ledger import Ledger
from service.storage.sql.migrate import migrate
from service.storage.sql.models import Models
from service.storage.sql.permutations import Permutations


class Storage:
    """Making one touches nothing; `open` also prepares the folders and the database."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = database = Database(settings)
        self.blobs = blobs = blob_store(settings)
        self.changes = Changes()
        self.ledger = ledger = Ledger(database, blobs)
        self.keys = Keys(database)
        self.datasets = Datasets(database, blobs, ledger)
        self.models = Models(database)
        self.aliases = Aliases(database, self.models)
        self.permutations = Permutations(database, blobs, ledger)
        self.jobs = Jobs(database, blobs, ledger, self.changes, settings.max_queued_jobs)
        self.leases = Leases(database, ledger, self.changes, settings)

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
            migrate(self.database)
        except (UnavailableError, sa.exc.DatabaseError) as error:
            cause = getattr(error, "orig", None) or getattr(error.__cause__, "orig", None)
            if cause is None:
                raise
            # A password may also stand in the query.
            address = self.database.url.set(query={}).render_as_string()
            raise UnavailableError(
                f"The database {address} cannot be opened: {str(cause).splitlines()[0]}.",
                remedy="Check DNETREG_DATABASE_URL or the data directory.",
            ) from error

    def staging(self) -> AbstractContextManager[Path]:
        """A local folder that is removed afterwards, or by a sweep if this process is killed."""
        return scratch_folder(self.settings.scratch_dir)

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
        self.ledger.sweep()
        with self.database.write() as connection:
            idempotency.forget_old(connection)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()
