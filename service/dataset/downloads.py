"""A stored dataset as a zip file, written strictly forwards so that it can be streamed."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from service.errors import ConflictError

if TYPE_CHECKING:
    import zarr

File = tuple[str, bytes]


def zipped(files: Iterable[File]) -> Iterator[bytes]:
    sink = _Sink()
    with zipfile.ZipFile(sink, "w") as archive:
        for key, content in files:
            archive.writestr(zipfile.ZipInfo(key), content)
            yield sink.drain()
    yield sink.drain()


def as_stored(group: zarr.Group) -> Iterator[File]:
    from zarr.core.sync import sync

    root = group.store_path

    async def list_keys() -> list[str]:
        prefix = f"{root.path}/" if root.path else ""
        return sorted([key.removeprefix(prefix) async for key in root.store.list_prefix(prefix)])

    return ((key, _content(group, key)) for key in sync(list_keys()))


def as_version_2(group: zarr.Group) -> Iterator[File]:
    """Large arrays keep their Blosc chunks, which both versions read. Small ones are left uncompressed."""
    documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": dict(group.attrs)}
    for name, array in sorted(group.arrays()):
        about: Any = array.metadata.to_dict()
        attributes, compressor, chunks = dict(array.attrs), None, array.shape
        codec = about["codecs"][-1]
        if codec["name"] == "blosc":
            settings, dtype, chunks = codec["configuration"], array.dtype, array.chunks
            compressor = {"id": "blosc", "cname": settings["cname"], "clevel": settings["clevel"]}
            compressor |= {"shuffle": 2 if settings["shuffle"] == "bitshuffle" else 1, "blocksize": 0}
            for place in np.ndindex(array.cdata_shape):
                steps = list(map(str, place))
                yield f"{name}/{'.'.join(steps)}", _content(group, "/".join([name, "c", *steps]))
        else:
            values = np.asarray(array[:])
            # R and MATLAB cannot read strings of varying length.
            values = values if values.dtype.kind in "iuf" else np.array(values.tolist(), str)
            dtype = values.dtype
            yield f"{name}/{'.'.join('0' * array.ndim)}", values.tobytes()
        # In version 2, xarray takes the fill value for the mark of a missing cell.
        fill = attributes.pop("_FillValue", "NaN" if dtype.kind == "f" else None)
        documents[f"{name}/.zattrs"] = attributes | {"_ARRAY_DIMENSIONS": about["dimension_names"]}
        documents[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": array.shape,
            "chunks": chunks,
            "dtype": dtype.str,
            "compressor": compressor,
            "fill_value": fill,
            "order": "C",
            "filters": None,
        }
    consolidated = {".zmetadata": {"zarr_consolidated_format": 1, "metadata": documents}}
    yield from ((key, json.dumps(document).encode()) for key, document in (documents | consolidated).items())


def _content(group: zarr.Group, key: str) -> bytes:
    from zarr.core.sync import sync

    content = sync((group.store_path / key).get())
    if content is None:
        raise ConflictError("The dataset was deleted during the download.")
    return content.to_bytes()


class _Sink:
    """A file that cannot seek, which makes `zipfile` write strictly forwards."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes, /) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)

    def flush(self) -> None:
        """Nothing is buffered but what `drain` hands over."""

    close = flush
