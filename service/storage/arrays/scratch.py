"""Temporary folders that can be told from those of a killed process."""

import fcntl
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from service.files import reporting_full_disk

_OWNER = "owner"
# Covers the moment between making a folder and locking it.
_YOUNG_SECONDS = 2
_DAY = 24 * 3600


@contextmanager
def scratch_folder(root: Path) -> Iterator[Path]:
    """An empty folder. Its lock is dropped by the system if this process dies."""
    with reporting_full_disk():
        root.mkdir(parents=True, exist_ok=True)
        outer = Path(tempfile.mkdtemp(dir=root))
        try:
            with (outer / _OWNER).open("w") as owner:
                with suppress(OSError):  # some cluster file systems have no locks
                    fcntl.flock(owner, fcntl.LOCK_EX)
                (outer / "files").mkdir()
                yield outer / "files"
        finally:
            shutil.rmtree(outer, ignore_errors=True)


def sweep_scratch(root: Path) -> None:
    for outer in root.glob("*"):
        with suppress(FileNotFoundError):
            if _is_abandoned(outer):
                shutil.rmtree(outer, ignore_errors=True)


def _is_abandoned(outer: Path) -> bool:
    age = time.time() - outer.stat().st_mtime
    if age < _YOUNG_SECONDS:
        return False
    try:
        with (outer / _OWNER).open("r+") as owner:
            fcntl.flock(owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except FileNotFoundError:
        return True
    except OSError:
        return age > _DAY
    return True
