"""Care with local files: a full disk, their modes, and writes that must outlast a power cut."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from service.errors import StorageFullError

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PRIVATE = 0o770  # of a new folder; the umask decides whether its group may write


def storage_full() -> StorageFullError:
    return StorageFullError(
        "The server has no space left to store this.",
        remedy="Delete datasets or results, or have the operator free some space, and send it again.",
    )


@contextmanager
def reporting_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_SPACE:
            raise storage_full() from error
        raise


def files_under(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def flush(path: Path) -> None:
    """Write a file, or a folder and all in it, through to the disk."""
    for entry in [*path.rglob("*"), path, path.parent]:
        flush_entry(entry)


def flush_entry(entry: Path) -> None:
    descriptor = os.open(entry, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def make_private(entry: Path) -> None:
    """Close a file or folder to all but its owner and group. What another user owns is left to them."""
    with suppress(PermissionError, FileNotFoundError):
        mode = stat.S_IMODE(entry.stat().st_mode)
        if mode & stat.S_IRWXO:
            entry.chmod(mode & ~stat.S_IRWXO)
