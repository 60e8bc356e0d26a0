"""Named arrays as SQL rows of plain little-endian bytes."""

import math
import zlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import sqlalchemy as sa

from service.storage.arrays.faults import damaged
from service.storage.records import Arrays, Json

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
            piece = data[start : start + PART_BYTES]
            yield header | {"part": part, "data": piece, "checksum": zlib.crc32(piece)}


def from_rows(rows: Iterable[sa.Row[Any]]) -> Arrays:
    """`rows` are in order of name and part."""
    arrays = {}
    for name, group in groupby(rows, key=lambda row: row.name):
        parts = list(group)
        data = bytearray().join(part.data for part in parts)
        dtype, shape = np.dtype(parts[0].dtype), parts[0].shape
        altered = any(part.checksum not in (None, zlib.crc32(part.data)) for part in parts)
        if altered or len(data) != dtype.itemsize * math.prod(shape):
            raise damaged(f"the array {name} of {parts[0].model_id} is altered")
        arrays[name] = np.frombuffer(data, dtype).reshape(shape)
    return arrays
