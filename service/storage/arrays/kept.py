"""Reports and figures that have been drawn. They are a cache: one that is lost or altered is drawn again."""

import os
import secrets
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

from service.files import files_under

_CHECKSUM_BYTES = 4


class Kept:
    def __init__(self, root: Path, most_bytes: int) -> None:
        self._root = root
        self._most_bytes = most_bytes

    def get(self, item_id: str, key: str) -> bytes | None:
        file = self._root / item_id / key
        with suppress(OSError), file.open("rb") as stream:
            expected, content = stream.read(_CHECKSUM_BYTES), stream.read()
            if expected == _checksum(content):
                os.utime(file)
                return content
        return None

    def put(self, item_id: str, key: str, content: bytes) -> None:
        file = self._root / item_id / key
        partial = file.with_name(secrets.token_hex(8))
        with suppress(OSError):  # on a full disk the page is still served
            self._root.mkdir(mode=0o700, exist_ok=True)
            file.parent.mkdir(exist_ok=True)
            try:
                with partial.open("wb") as stream:
                    stream.writelines([_checksum(content), content])
                partial.replace(file)
            finally:
                partial.unlink(missing_ok=True)
            self._trim()

    def items(self) -> list[str]:
        return [folder.name for folder in self._root.glob("*")]

    def forget(self, item_id: str) -> None:
        shutil.rmtree(self._root / item_id, ignore_errors=True)

    def _trim(self) -> None:
        """Keep those that were used last."""
        room = self._most_bytes
        statuses = {file: file.stat() for file in files_under(self._root)}
        for file in sorted(statuses, key=lambda file: -statuses[file].st_mtime_ns):
            room -= statuses[file].st_size
            if room < 0:
                file.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)
