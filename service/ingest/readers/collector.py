"""Turns what a native reader finds (arrays, lists, structs, text) into `Contents`."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import as_text
from service.dataset.limits import Limits
from service.dataset.notices import dimensions
from service.ingest.readers.contents import BLOCK_BYTES, Contents, DiskArray


class Collector:
    def __init__(self, name: str, size: int, spool: Path, limits: Limits, alive: Callable[[], None]) -> None:
        self.contents = Contents(format="")
        self.limits = limits
        self._name, self._size, self._spool, self._alive = name, size, spool, alive
        self._stored = 0

    def check_declared(self, shape: tuple[int, ...], itemsize: int) -> None:
        """Call before anything of this shape is allocated."""
        size = self._stored + math.prod(map(int, shape)) * itemsize
        self.limits.check_unpacked(f"{self._name}, with an array of {dimensions(shape)},", size, self._size)

    def store(self, source: Any, rows_per_chunk: int = 1) -> DiskArray:
        """Copy anything that can be sliced along its first axis, a slab at a time."""
        if isinstance(source, np.ndarray) and source.ndim > 1 and np.isfortran(source):
            return self.store(source.T).transposed()
        shape, dtype = tuple(map(int, source.shape)), np.dtype(source.dtype)
        self.check_declared(shape, dtype.itemsize)
        row_bytes = max(1, math.prod(shape[1:]) * dtype.itemsize)
        if rows_per_chunk * row_bytes > 16 * BLOCK_BYTES:
            rows_per_chunk = max(1, 16 * BLOCK_BYTES // row_bytes)
        rows = max(1, BLOCK_BYTES // (row_bytes * rows_per_chunk)) * rows_per_chunk

        def slabs() -> Iterator[NDArray[Any]]:
            for start in range(0, shape[0] if all(shape) else 0, rows):
                self._alive()
                yield source[start : start + rows]

        array = DiskArray.write(self._spool, slabs(), shape, dtype)
        self._stored += array.nbytes
        return array

    def add(self, name: str, value: Any) -> None:
        """`value` is a stored array, text, a list of either (a cell array) or a mapping (a struct)."""
        if isinstance(value, DiskArray):
            self.contents.arrays[name] = value
        elif isinstance(value, str):
            self.contents.texts[name] = [as_text(value)]
        elif isinstance(value, list) and value:
            self._add_list(name, value)
        elif isinstance(value, Mapping):
            self._add_struct(name, value)

    def _add_list(self, name: str, items: list[Any]) -> None:
        if all(isinstance(item, list) for item in items):
            items = [self._stack(item) for item in items]
        if all(isinstance(item, Mapping) for item in items):
            for field in items[0]:
                self._add_list(f"{name}.{field}", [item.get(field) for item in items])
        elif all(isinstance(item, str) for item in items):
            self.contents.texts[name] = [as_text(item) for item in items]
        elif all(isinstance(item, DiskArray) for item in items):
            if all(item.size == 1 for item in items):
                self.contents.texts[name] = [as_text(item.load().item()) for item in items]
            else:
                self.contents.cells[name] = items

    def _stack(self, items: list[Any]) -> Any:
        """A subject's list of square matrices is its networks over time."""
        if len(items) == 1:
            return items[0]
        shapes = {item.shape if isinstance(item, DiskArray) else () for item in items}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
            return None
        array = self.store(np.stack([item.load() for item in items]))
        array.roles = {0: "time", 1: "node", 2: "node"}
        array.labels = {axis + 1: labels for axis, labels in items[0].labels.items()}
        return array

    def _add_struct(self, name: str, fields: Mapping[str, Any]) -> None:
        matrices = [
            value for value in fields.values() if isinstance(value, DiskArray) and not value.is_vector
        ]
        if len(matrices) == len(fields) > 1 and all(any(map(str.isdigit, field)) for field in fields):
            self.contents.cells[name] = matrices  # Fields named after subjects.
            self.contents.cell_names[name] = [as_text(field) for field in fields]
            return
        for field, value in fields.items():
            self.add(f"{name}.{as_text(field)}", value)
