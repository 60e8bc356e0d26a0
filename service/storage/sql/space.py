"""Gives a SQLite file's free pages back to the disk, so that what was deleted is in it no more."""

import logging
import os
from contextlib import suppress

from service.errors import StorageFullError, UnavailableError
from service.storage.sql.database import Database

_INCREMENTAL = 2  # of PRAGMA auto_vacuum
# Pages freed in one transaction. Others wait for it, and on a full disk it must fit the journal that is kept.
_STEP, _SMALL_STEP = 4096, 128

log = logging.getLogger("dnetreg.storage")


def make_shrinkable(database: Database) -> None:
    """A file from release 0.1.0 is rewritten for this, once."""
    if not database.is_sqlite or _pragma(database, "auto_vacuum") == _INCREMENTAL:
        return
    try:
        with database.read() as connection:
            connection.exec_driver_sql(f"PRAGMA auto_vacuum = {_INCREMENTAL}")
            connection.exec_driver_sql("VACUUM")
        database.close()  # connections choose how to delete when they open
        _wipe_journal(database)
    except (StorageFullError, UnavailableError):
        log.warning("the database could not be rewritten, which needs twice its size; it will not shrink")


def has_free_pages(database: Database) -> bool:
    if not database.is_sqlite or _pragma(database, "auto_vacuum") != _INCREMENTAL:
        return False
    return _pragma(database, "freelist_count") > 0


def reclaim(database: Database) -> None:
    if not database.is_sqlite:  # PostgreSQL's autovacuum reuses the space
        return
    while has_free_pages(database):
        try:
            _free(database, _STEP)
        except StorageFullError:
            _free(database, _SMALL_STEP)
    _wipe_journal(database)


def _pragma(database: Database, name: str) -> int:
    with database.read() as connection:
        return int(connection.exec_driver_sql(f"PRAGMA {name}").scalar_one())


def _free(database: Database, pages: int) -> None:
    with database.write() as connection:
        # Python's driver steps this statement only once, and each step frees one page.
        for _ in range(min(pages, connection.exec_driver_sql("PRAGMA freelist_count").scalar_one())):
            connection.exec_driver_sql("PRAGMA incremental_vacuum(1)").close()


def _wipe_journal(database: Database) -> None:
    """It holds old pages. It is overwritten in place, under the write lock, so that it keeps its blocks."""
    with (
        database.write(),
        suppress(FileNotFoundError),
        open(f"{database.address}-journal", "r+b") as journal,
    ):
        journal.write(bytes(os.fstat(journal.fileno()).st_size))
