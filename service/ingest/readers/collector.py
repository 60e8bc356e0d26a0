"""Turns what a native reader finds (arrays, lists, structs, text) into `Contents`."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import as_text
from service.dataset.limits import Limits
from service.dataset.notices import WARNING, dimensions, listing
from service.ingest.readers.contents import BLOCK_BYTES, Contents, DiskArray

SUBJECT = re.compile(
    r"sub[-_][a-z0-9]+|(s|p|sub|subj|subject|participant|patient)?[-_ ]?\d+|.*\d{5}.*", re.IGNORECASE
)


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
            self.add_struct(name, value)

    def _add_list(self, name: str, items: list[Any]) -> None:
        while all(isinstance(item, list) and len(item) == 1 for item in items):
            items = [item[0] for item in items]
        if any(isinstance(item, list) and item for item in items):
            self._add_grid(name, [item if isinstance(item, list) else [item] for item in items])
        elif all(isinstance(item, Mapping) for item in items):
            for field in items[0]:
                self._add_list(f"{name}.{field}", [item.get(field) for item in items])
        elif all(isinstance(item, str) for item in items):
            self.contents.texts[name] = [as_text(item) for item in items]
        elif all(isinstance(item, DiskArray) for item in items):
            if all(item.size == 1 for item in items):
                self.contents.texts[name] = [as_text(item.load().item()) for item in items]
            else:
                self.contents.cells[name] = items

    def _add_grid(self, name: str, rows: list[list[Any]]) -> None:
        items = [item for row in rows for item in row]
        if all(isinstance(item, Mapping) for item in items):
            for field in items[0]:
                self._add_grid(f"{name}.{field}", [[item.get(field) for item in row] for row in rows])
        elif all(isinstance(item, str) or (isinstance(item, DiskArray) and item.size == 1) for item in items):
            self.contents.text_grids[name] = [
                [as_text(item if isinstance(item, str) else item.load().item()) for item in row]
                for row in rows
            ]
        elif any(map(any, grid := [[self._one_array(item) for item in row] for row in rows])):
            self.contents.grids[name] = grid

    def _one_array(self, item: Any) -> DiskArray | None:
        """A list of square matrices within a grid's cell is networks over time."""
        if not isinstance(item, list):
            return item if isinstance(item, DiskArray) else None
        if len(item) == 1:
            return self._one_array(item[0])
        shapes = {part.shape if isinstance(part, DiskArray) else () for part in item}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
            return None
        array = self.store(np.stack([part.load() for part in item]))
        array.roles = {0: "time", 1: "node", 2: "node"}
        array.labels = {axis + 1: labels for axis, labels in item[0].labels.items()}
        return array

    def add_struct(self, name: str, fields: Mapping[str, Any]) -> None:
        """Fields that are named after subjects become cells. A file's top level has no `name`."""
        subjects = [field for field in fields if SUBJECT.fullmatch(field)]
        if all(_is_matrix(value) and any(map(str.isdigit, field)) for field, value in fields.items()):
            subjects = list(fields)
        values = [fields[field] for field in subjects]
        if len(values) > 1 and all(isinstance(value, Mapping) or _is_matrix(value) for value in values):
            self._add_subjects(name or "subjects", dict(zip(subjects, values, strict=True)))
            fields = {field: value for field, value in fields.items() if field not in subjects}
        for field, value in fields.items():
            self.add(f"{name}.{as_text(field)}" if name else as_text(field), value)

    def _add_subjects(self, name: str, subjects: Mapping[str, Any]) -> None:
        values = list(subjects.values())
        if all(isinstance(value, Mapping) for value in values):
            for field in dict.fromkeys(field for value in values for field in value):
                having = {subject: value[field] for subject, value in subjects.items() if field in value}
                self._add_subjects(f"{name}.{as_text(field)}", having)
                if len(having) < len(subjects) and any(map(_is_matrix, having.values())):
                    lacking = listing(subject for subject in subjects if subject not in having)
                    self.contents.notices.append(f"{WARNING}There is no {as_text(field)} for {lacking}.")
        elif all(isinstance(value, list) and isinstance(next(iter(value), None), str) for value in values):
            if values.count(values[0]) == len(values):  # Each subject has a copy of the labels.
                self.add(name, values[0])
        else:
            self._add_list(name, values)
            self.contents.cell_names[name] = [as_text(subject) for subject in subjects]


def _is_matrix(value: Any) -> bool:
    return isinstance(value, DiskArray) and not value.is_vector
