"""The one thing that every reader returns: a file's named arrays, left on disk, and their labels."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from service.dataset.events import Event
from service.dataset.limits import MIB
from service.dataset.options import Axis

BLOCK_BYTES = 32 * MIB


class DiskArray(BaseModel):
    """Plain numbers in a file. `roles` and `labels` are what the file says of each axis, by its position."""

    path: Path
    offset: int = 0
    shape: tuple[int, ...]
    dtype: str
    fortran: bool = False
    missing: float | None = None
    roles: dict[int, Axis] = {}
    labels: dict[int, list[str]] = {}
    named_as_networks: bool = False
    notices: list[str] = []  # They matter only if this array is the data.

    @classmethod
    def write(
        cls, path: Path, slabs: Iterable[NDArray[Any]], shape: tuple[int, ...], dtype: Any
    ) -> "DiskArray":
        """Append slabs, cut along the first axis, to the file."""
        with path.open("ab") as file:
            offset = file.tell()
            for slab in slabs:
                file.write(np.ascontiguousarray(slab, dtype).reshape(-1).view(np.uint8).data)
        return cls(path=path, offset=offset, shape=shape, dtype=np.dtype(dtype).str)

    def transposed(self) -> "DiskArray":
        return self.model_copy(update={"shape": self.shape[::-1], "fortran": not self.fortran})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * np.dtype(self.dtype).itemsize

    @property
    def is_vector(self) -> bool:
        return sum(length > 1 for length in self.shape) <= 1

    def load(self) -> NDArray[Any]:
        return self.take(len(self.shape) - 1 if self.fortran else 0, slice(None))

    def take(self, axis: int, span: slice) -> NDArray[Any]:
        """A span of one axis. The file is read, not mapped, so that memory does not grow with it."""
        shape = self.shape[::-1] if self.fortran else self.shape
        axis = len(shape) - 1 - axis if self.fortran else axis
        start, stop, _ = span.indices(shape[axis])
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        row = shape[axis] * inner
        block = np.empty((outer, (stop - start) * inner), self.dtype)
        rows = max(1, BLOCK_BYTES // 8 // row) if row < 2**16 else 1
        with self.path.open("rb") as file:
            for first in range(0, outer, rows):
                count = min(rows, outer - first)
                if rows == 1:
                    file.seek(self.offset + (first * row + start * inner) * block.itemsize)
                    file.readinto(block[first].view(np.uint8).data)
                else:  # Short rows are cheaper to read whole than to seek in.
                    file.seek(self.offset + first * row * block.itemsize)
                    slab = np.fromfile(file, self.dtype, count * row).reshape(count, row)
                    block[first : first + count] = slab[:, start * inner : stop * inner]
        values = block.reshape(*shape[:axis], stop - start, *shape[axis + 1 :])
        if self.missing is not None and (gaps := values == self.missing).any():
            values = np.where(gaps, np.float32("nan"), values)
        return values.T if self.fortran else values


CellGrid = list[list[DiskArray | None]]


class Contents(BaseModel):
    """`layout` is the habit of the program that wrote the file, which decides where subjects usually are."""

    format: str
    layout: Literal["rows", "matlab", "r"] = "rows"
    arrays: dict[str, DiskArray] = {}
    cells: dict[str, list[DiskArray]] = {}
    grids: dict[str, CellGrid] = {}
    text_grids: dict[str, list[list[str]]] = {}
    cell_names: dict[str, list[str]] = {}
    texts: dict[str, list[str]] = {}
    tables: dict[str, list[list[str]]] = {}
    covariate_levels: dict[str, list[str]] = {}
    node_attributes: dict[str, list[float | str | None]] = {}
    events: list[Event] = []
    tr: float | None = None
    notices: list[str] = []
