"""Reads all that is stored, and says what is damaged."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import sqlalchemy as sa

from service.errors import DamagedStoreError, NotFoundError
from service.storage.arrays.faults import damaged
from service.storage.arrays.folders import Folder
from service.storage.facade import Storage
from service.storage.records import ACTIVE
from service.storage.results.base import ResultsWithFolders
from service.storage.sql import tables
from service.storage.sql.collection import to_record


@dataclass(frozen=True)
class Item:
    kind: str
    id: str
    project: str


@dataclass
class Verdict:
    """`awaiting_removal` are the folders of deleted items and ended jobs that the store still holds."""

    n_checked: int = 0
    damaged: dict[Item, str] = field(default_factory=dict)
    awaiting_removal: list[str] = field(default_factory=list)


def verify(storage: Storage) -> Verdict:
    """Safe beside a running server: nothing is removed from the store meanwhile."""
    verdict = Verdict(awaiting_removal=storage.ledger.awaiting_removal())
    with storage.ledger.held() as renew:
        checks = list(_database_checks(storage))
        checks += [(item, partial(_check_folder, folder)) for item, folder in stored_folders(storage)]
        for item, check in checks:
            renew()
            verdict.n_checked += 1
            try:
                check()
            except DamagedStoreError as error:
                verdict.damaged[item] = error.detail
    return verdict


def stored_folders(storage: Storage) -> Iterator[tuple[Item, Callable[[], Folder]]]:
    """Each result and waiting upload, with the call that gives its folder."""
    jobs = tables.jobs.c
    with_folders = {
        kind: results for kind, results in storage.results.items() if isinstance(results, ResultsWithFolders)
    }
    with storage.database.snapshot() as connection:
        rows = {kind: connection.execute(each.table.select()).all() for kind, each in with_folders.items()}
        waiting = sa.select(jobs.id, jobs.project).where(jobs.kind == "dataset", jobs.status.in_(ACTIVE))
        uploads = connection.execute(waiting).all()
    for kind, results in with_folders.items():
        for row in rows[kind]:
            yield Item(kind, row.id, row.project), partial(results.folder, to_record(results.record, row))
    for job_id, project in uploads:
        yield Item("upload", job_id, project), partial(storage.ledger.upload, job_id)


def _check_folder(folder: Callable[[], Folder]) -> None:
    folder().check()


def _database_checks(storage: Storage) -> Iterator[tuple[Item, Callable[[], None]]]:
    if storage.database.is_sqlite:
        yield Item("database", storage.database.address, ""), partial(_check_sqlite, storage)
    with storage.database.read() as connection:
        models = connection.execute(sa.select(tables.models.c.id, tables.models.c.project)).all()
    for model_id, project in models:
        yield Item("model", model_id, project), partial(_check_model, storage, project, model_id)


def _check_model(storage: Storage, project: str, model_id: str) -> None:
    with suppress(NotFoundError):  # it was deleted meanwhile
        storage.models.load(project, model_id)


def _check_sqlite(storage: Storage) -> None:
    with storage.database.read() as connection:
        answer = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
    if answer != "ok":
        raise damaged(f"SQLite reports {answer!r}")
