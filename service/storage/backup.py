"""One zip file with the SQLite database and what it refers to in the store, consistent while serving."""

import json
import sqlite3
import zipfile
import zlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from service.errors import ConflictError, InvalidInputError, NotFoundError, UnavailableError
from service.files import flush, make_private, reporting_full_disk
from service.settings import DATABASE_NAME, Settings
from service.storage.arrays.folders import Folder
from service.storage.arrays.scratch import scratch_folder
from service.storage.facade import Storage
from service.storage.records import ACTIVE, now
from service.storage.sql import space, tables
from service.storage.sql.database import BUSY_SECONDS
from service.storage.verify import stored_folders

FORMAT_VERSION = 1
MANIFEST = "dnetreg-backup.json"
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    OSError,
    RuntimeError,
)


def backup(settings: Settings, file: Path) -> None:
    """Write a backup. It holds the keys' digests, but not the `api-key` file."""
    _require_embedded(settings)
    if not settings.database_file.exists():
        raise NotFoundError(f"{settings.data_dir} holds no database.", remedy="Give the server's --data-dir.")
    if file.exists():
        raise ConflictError(f"{file} exists.", remedy="Choose a new file name.")
    with Storage.open(settings) as storage, storage.ledger.held() as renew, storage.staging() as scratch:
        snapshot = Settings(data_dir=scratch, database_url=None, store_url=None)
        _copy_database(settings.database_file, snapshot.database_file)
        # Read as the snapshot describes them, from the live store.
        with Storage(snapshot.model_copy(update={"store_url": str(settings.store_dir)})) as moment:
            _settle(moment)
            folders = [read() for _, read in stored_folders(moment)]
        _write_archive(file, snapshot.database_file, folders, renew)


def restore(settings: Settings, file: Path) -> None:
    """Unpack a backup into a data directory that has no database. Unfinished jobs start again."""
    _require_embedded(settings)
    if settings.database_file.exists() or any(settings.store_dir.glob("*")):
        raise ConflictError(
            f"{settings.data_dir} already holds data.", remedy="Restore into a new, empty --data-dir."
        )
    settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with scratch_folder(settings.scratch_dir) as scratch:
        _unpack(file, scratch)
        unpacked = Settings(data_dir=scratch, database_url=None, store_url=None)
        with Storage.open(unpacked):  # migrates an older database, and refuses a newer one
            make_private(unpacked.store_dir)
            flush(scratch)
        unpacked.store_dir.replace(settings.store_dir)
        unpacked.database_file.replace(settings.database_file)


def _require_embedded(settings: Settings) -> None:
    if settings.database_url or settings.store_url:
        raise InvalidInputError(
            "Backup and restore are for a server that keeps everything in its data directory.",
            remedy="With DNETREG_DATABASE_URL or DNETREG_STORE_URL, use pg_dump and the store's own tools.",
        )


def _copy_database(source: Path, target: Path) -> None:
    with (
        closing(sqlite3.connect(source, timeout=BUSY_SECONDS)) as live,
        closing(sqlite3.connect(target)) as copy,
    ):
        try:
            live.backup(copy)
        except sqlite3.OperationalError as error:
            raise UnavailableError(
                f"The database could not be copied: {error}.", remedy="Free space in the data directory."
            ) from error


def _settle(snapshot: Storage) -> None:
    """Queue the snapshot's unfinished jobs afresh."""
    jobs = tables.jobs
    afresh = {"status": "queued", "progress": 0.0} | dict.fromkeys(["checkpoint", "stage", "done"])
    with snapshot.database.write() as connection:
        connection.execute(tables.holds.delete())
        connection.execute(tables.workers.delete())
        connection.execute(jobs.update().where(jobs.c.status.in_(ACTIVE)).values(afresh))
    space.reclaim(snapshot.database)


def _write_archive(file: Path, database: Path, folders: list[Folder], renew_hold: Callable[[], None]) -> None:
    partial = file.with_name(f"{file.name}.partial")
    try:
        partial.touch(mode=0o600)
    except OSError as error:
        raise InvalidInputError(
            f"{file} cannot be written: {error.strerror}.", remedy="Choose another place for it."
        ) from error
    try:
        with reporting_full_disk(), zipfile.ZipFile(partial, "w", strict_timestamps=False) as archive:
            manifest = {"format_version": FORMAT_VERSION, "created_at": now().isoformat()}
            archive.writestr(MANIFEST, json.dumps(manifest))
            archive.write(database, database.name, zipfile.ZIP_DEFLATED, compresslevel=1)
            for folder in folders:
                renew_hold()
                _add_folder(archive, folder)
        flush(partial)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _add_folder(archive: zipfile.ZipFile, folder: Folder) -> None:
    """A damaged file ends the backup, or it could replace the last sound one unnoticed."""
    for name, (size, _) in folder.checksums.items():
        entry = zipfile.ZipInfo(f"store/{folder.path}/{name}")
        entry.file_size = size  # by which zipfile chooses its 64-bit form
        with archive.open(entry, "w") as member:
            member.writelines(folder.read(name))


def _unpack(file: Path, folder: Path) -> None:
    try:
        with reporting_full_disk(), zipfile.ZipFile(file) as archive:
            if json.loads(archive.read(MANIFEST))["format_version"] > FORMAT_VERSION:
                raise ConflictError(f"{file} was made by a newer dnetreg.", remedy="Upgrade this one.")
            archive.getinfo(DATABASE_NAME)
            archive.extractall(folder)
    except FileNotFoundError as error:
        raise NotFoundError(f"{file} does not exist.", remedy="Check the path.") from error
    except _UNREADABLE as error:
        raise InvalidInputError(
            f"{file} is not a dnetreg backup, or is damaged.", remedy="Give a file from `dnetreg backup`."
        ) from error
