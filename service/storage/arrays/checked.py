"""A Zarr store that knows what it holds. Zarr alone reads a chunk that has gone as its fill value."""

from collections.abc import AsyncIterator, Iterable, Sequence
from typing import TYPE_CHECKING, Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from service.storage.arrays.folders import checksum

if TYPE_CHECKING:
    from service.storage.arrays.folders import Folder


class CheckedStore(WrapperStore[Store]):
    """Writes are entered in the folder's checksums, and reads are held against them."""

    def __init__(self, store: Store, folder: "Folder") -> None:
        super().__init__(store)
        self._folder = folder

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self._folder)

    async def _ensure_open(self) -> None:
        """Left to the first read or write, so that a folder that has gone is reported like a file."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self._folder.checksums:
            return None
        try:
            whole = await self._store.get(key, prototype)
        except FileNotFoundError:
            whole = None
        self._folder.expect(key, None if whole is None else checksum([whole.as_numpy_array()]))
        return whole if byte_range is None else await self._store.get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self._folder.checksums

    async def set(self, key: str, value: Buffer) -> None:
        await self._store.set(key, value)
        self._folder.checksums[key] = checksum([value.as_numpy_array()])

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if key not in self._folder.checksums:
            await self.set(key, value)

    async def _set_many(self, values: Iterable[tuple[str, Buffer]]) -> None:
        for key, value in values:
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        if self._folder.checksums.pop(key, None):
            await self._store.delete(key)

    async def delete_dir(self, prefix: str) -> None:
        for key in self._under(prefix):
            await self.delete(key)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self._under(prefix):
            yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        entries = (key.removeprefix(prefix).lstrip("/").partition("/")[0] for key in self._under(prefix))
        for entry in dict.fromkeys(entries):
            yield entry

    def _under(self, prefix: str) -> Sequence[str]:
        start = f"{prefix.rstrip('/')}/" if prefix else ""
        return [key for key in self._folder.checksums if key.startswith(start)]
