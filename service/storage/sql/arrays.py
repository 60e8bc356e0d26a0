"""Named arrays as SQL rows of plain little-endian bytes, or as a Zarr group."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import sqlalchemy as sa

from service.storage.records import Arrays, Json
from service.storage.sql.tables import FORMAT_VERSION

if TYPE_CHECKING:
    from zarr.abc.store import Store

# Both databases limit one value to about 1 GB.
PART_BYTES = 16 * 2**20


def to_rows(arrays: Arrays) -> Iterator[Json]:
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"Array {name} holds objects, which have no plain form.")
        dtype = array.dtype.newbyteorder("<")
        data = array.astype(dtype, copy=False).tobytes()
        header = {"name": name, "dtype": dtype.str, "shape": list(array.shape)}
        for part, start in enumerate(range(0, max(len(data), 1), PART_BYTES)):
            yield header | {"part": part, "data": data[start : start + PART_BYTES]}


def from_rows(rows: Iterable[sa.Row[Any]]) -> Arrays:
    """`rows` are in order of name and part."""
    arrays = {}
    for name, group in groupby(rows, key=lambda row: row.name):
        parts = list(group)
        data = bytearray().join(part.data for part in parts)
        arrays[name] = np.frombuffer(data, dtype=parts[0].dtype).reshape(parts[0].shape)
    return arrays


def write_group(store: "Store", arrays: Arrays) -> None:
    import zarr

    attributes = {"format_version": FORMAT_VERSION, "arrays": list(arrays)}
    group = zarr.create_group(store, overwrite=True, attributes=attributes)
    for name, array in arrays.items():
        group.create_array(name, data=array)


def read_group(store: "Store") -> Arrays:
    import zarr

    names: Any = zarr.open_group(store, mode="r").attrs["arrays"]
    return {name: np.asarray(zarr.open_array(store, path=name, mode="r")[...]) for name in names}
