"""A folder of the store with the checksum of each file. Every read of the store goes through one."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from service.files import files_under
from service.storage.arrays.blobs import BlobStore, FolderStore
from service.storage.arrays.faults import damaged, reporting_store_faults, store_away
from service.storage.records import Arrays, Checksums, Written

if TYPE_CHECKING:
    from zarr.abc.store import Store

    from service.dataset.stored import StoredCohort

GROUP_FORMAT = 1
_OPEN_COHORTS = 4


def checksum(pieces: Iterable[Any]) -> list[int]:
    """A file's size and CRC-32."""
    size = value = 0
    for piece in pieces:
        size, value = size + len(piece), zlib.crc32(piece, value)
    return [size, value]


def local_checksums(folder: Path) -> Checksums:
    files = FolderStore(folder)
    names = [file.relative_to(folder).as_posix() for file in files_under(folder)]
    return {name: checksum(files.read(name)) for name in names}


@dataclass(frozen=True)
class Folder:
    """The checksums are kept in the database, so that no loss in the store can take them along."""

    store: BlobStore
    path: str
    checksums: Checksums = field(default_factory=dict)

    @classmethod
    def as_found(cls, store: BlobStore, path: str) -> Self:
        """A folder that was written without checksums."""
        with reporting_store_faults():
            found = {name: checksum(store.read(f"{path}/{name}")) for name in store.sizes(path)}
        if not found:
            raise damaged(f"{path} is missing") if store.is_usable() else store_away()
        return cls(store, path, found)

    def zarr(self, *, writable: bool = False) -> "Store":
        from service.storage.arrays.checked import CheckedStore

        return CheckedStore(self.store.zarr(self.path, read_only=not writable), self)

    def cohort(self) -> "StoredCohort":
        """The last few stay open, since a dataset never changes and a lab asks many things of one."""
        files = tuple((name, size, value) for name, (size, value) in self.checksums.items())
        return _cohort(self.store, self.path, files)

    def finish(self) -> Written:
        """Make what was written through `zarr` durable."""
        self.store.flush(self.path)
        return Written(self.path, self.checksums)

    def write_arrays(self, arrays: Arrays) -> Written:
        import zarr

        attributes = {"format_version": GROUP_FORMAT, "arrays": list(arrays)}
        group = zarr.create_group(self.zarr(writable=True), overwrite=True, attributes=attributes)
        for name, array in arrays.items():
            group.create_array(name, data=array)
        return self.finish()

    def read_arrays(self) -> Arrays:
        import zarr

        store = self.zarr()
        names: Any = zarr.open_group(store, mode="r").attrs["arrays"]
        return {name: np.asarray(zarr.open_array(store, path=name, mode="r")[...]) for name in names}

    def read(self, name: str) -> Iterator[bytes]:
        """One file, in pieces. If it is damaged, the error comes in place of their end."""
        size = value = 0
        with reporting_store_faults():
            try:
                for piece in self.store.read(f"{self.path}/{name}"):
                    size, value = size + len(piece), zlib.crc32(piece, value)
                    yield piece
            except FileNotFoundError:
                self.expect(name, None)
        self.expect(name, [size, value])

    def check(self) -> None:
        for name in self.checksums:
            for _ in self.read(name):
                pass

    def fetch(self, scratch: Path) -> Path:
        """A local folder with these files, copied into `scratch` only if they are remote."""
        if isinstance(self.store, FolderStore):
            self.check()
            return self.store.root / self.path
        for name in self.checksums:
            with (scratch / name).open("wb") as copy:
                copy.writelines(self.read(name))
        return scratch

    def expect(self, name: str, found: list[int] | None) -> None:
        if found is None and not self.store.is_usable():  # a volume that is not mounted has lost nothing
            raise store_away()
        if found is None or found != self.checksums.get(name):
            raise damaged(f"{self.path}/{name} is {'missing' if found is None else 'altered'}")


@lru_cache(maxsize=_OPEN_COHORTS)
def _cohort(store: BlobStore, path: str, files: tuple[tuple[str, int, int], ...]) -> "StoredCohort":
    from service.dataset.stored import StoredCohort

    return StoredCohort.open(Folder(store, path, {name: own for name, *own in files}).zarr())
