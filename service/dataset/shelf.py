"""Named arrays that a job saves on its way. Each entry is one file, which carries its own checksum."""

import json
import os
import secrets
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zarr.core.buffer.cpu import Buffer, buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from service.errors import DamagedStoreError
from service.files import flush_entry

_WORD = 4  # bytes of the checksum, and of the header's length
_PARTIAL = ".partial"


class Shelf:
    """`store` is a Zarr store or a folder. An entry is seen whole or not at all, also after a power cut."""

    def __init__(self, store: Any) -> None:
        self._store = LocalStore(store) if isinstance(store, str | Path) else store

    def put(
        self, name: str, arrays: Mapping[str, NDArray[Any]], attributes: Mapping[str, Any] | None = None
    ) -> None:
        forms = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
        header = json.dumps({"arrays": forms, "attributes": attributes or {}}).encode()
        pieces: list[Any] = [len(header).to_bytes(_WORD), header]
        pieces += [np.ravel(array).view(np.uint8) for array in arrays.values()]
        pieces.insert(0, _checksum(name, pieces))
        if isinstance(self._store, LocalStore):
            _write_through(self._store.root / name, pieces)
        else:
            sync(self._store.set(name, Buffer.from_bytes(b"".join(pieces))))

    def get(self, name: str) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
        """The arrays and the attributes."""
        found: Any = sync(self._store.get(name, buffer_prototype))
        content = memoryview(b"" if found is None else found.as_numpy_array())
        if content[:_WORD] != _checksum(name, [content[_WORD:]]):
            fault = "missing" if found is None else "altered"
            raise DamagedStoreError(
                f"The store is damaged: the job's file {name} is {fault}.",
                remedy="Submit the job again, and have the operator check the disk.",
            )
        offset = 2 * _WORD + int.from_bytes(content[_WORD : 2 * _WORD])
        header = json.loads(bytes(content[2 * _WORD : offset]))
        arrays = {}
        for key, (dtype, shape) in header["arrays"].items():
            arrays[key] = np.ndarray(shape, dtype, content, offset).copy()
            offset += arrays[key].nbytes
        return arrays, header["attributes"]

    def names(self, folder: str) -> set[str]:
        """The entries `folder/NAME`, by NAME."""

        async def listed() -> set[str]:
            return {name async for name in self._store.list_dir(folder) if not name.endswith(_PARTIAL)}

        return sync(listed())

    def __contains__(self, name: str) -> bool:
        return bool(sync(self._store.exists(name)))


def _checksum(name: str, pieces: list[Any]) -> bytes:
    """It covers the name, so that one entry cannot stand in for another."""
    value = zlib.crc32(name.encode())
    for piece in pieces:
        value = zlib.crc32(piece, value)
    return value.to_bytes(_WORD)


def _write_through(file: Path, pieces: list[Any]) -> None:
    """Zarr's own write renames a file into place without flushing it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f"{file.name}.{secrets.token_hex(8)}{_PARTIAL}")
    try:
        with partial.open("wb") as stream:
            stream.writelines(pieces)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    flush_entry(file.parent)
    flush_entry(file.parent.parent)
