"""Care with local files: a full disk, and writes that must outlast a power cut."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from service.errors import StorageFullError

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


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
        descriptor = os.open(entry, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)
