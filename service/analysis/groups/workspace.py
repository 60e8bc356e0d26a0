"""What a permutation job keeps in Zarr between its steps, so that any process can take up any of them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import zarr
from zarr.errors import GroupNotFoundError

from model_core.arrays import Array
from model_core.inference.groups.evidence import Distances
from model_core.inference.groups.refits import Batch

_FORMAT_VERSION = 1
_CHUNK_BYTES = 2**24
_UNSAVED = -1


class Workspace:
    """A batch counts as saved once its tally is, which is written after its distances."""

    def __init__(self, group: zarr.Group) -> None:
        self._group = group
        self.plan: dict[str, Any] = dict(group.attrs)

    @classmethod
    def open(cls, store: Any) -> "Workspace":
        return cls(zarr.open_group(store, mode="r+", zarr_format=3))

    @classmethod
    def is_prepared(cls, store: Any) -> bool:
        """One left by a release with another format is prepared afresh."""
        try:
            return cls.open(store).plan.get("format_version") == _FORMAT_VERSION
        except (GroupNotFoundError, FileNotFoundError):
            return False

    @staticmethod
    def create(
        store: Any, plan: Mapping[str, Any], arrays: Mapping[str, Array], shape: tuple[int, ...], batch: int
    ) -> None:
        """`shape` is that of all the distances. The plan goes in last, and marks the rest as complete."""
        group = zarr.open_group(store, mode="w", zarr_format=3)
        for name, values in arrays.items():
            rows = max(1, min(len(values), _CHUNK_BYTES // max(values[:1].nbytes, 1)))
            chunks = rows, *(max(length, 1) for length in values.shape[1:])
            array = group.create_array(
                name, shape=values.shape, dtype=values.dtype, chunks=chunks, compressors=None
            )
            if values.size:
                array[:] = values
        group.create_array("distances", shape=shape, chunks=(batch, *shape[1:]), dtype="float32")
        n_batches = math.ceil(shape[0] / batch)
        group.create_array("unconverged", shape=(n_batches,), chunks=(1,), dtype="int32", fill_value=_UNSAVED)
        group.update_attributes(
            {**plan, "format_version": _FORMAT_VERSION, "batch": batch, "n_permutations": shape[0]}
        )

    def read(self, name: str) -> Array:
        return np.ascontiguousarray(self._array(name)[:])

    @property
    def batches(self) -> list[tuple[int, int]]:
        size, total = self.plan["batch"], self.plan["n_permutations"]
        return [(start, min(start + size, total)) for start in range(0, total, size)]

    def pending(self) -> list[tuple[int, int]]:
        tallies = self.read("unconverged")
        return [batch for batch, tally in zip(self.batches, tallies, strict=True) if tally == _UNSAVED]

    def is_saved(self, start: int, stop: int) -> bool:
        if (start, stop) not in self.batches:
            raise ValueError(f"Permutations {start} to {stop} are not one of this job's batches.")
        return bool(self._array("unconverged")[start // self.plan["batch"]] != _UNSAVED)

    def save(self, start: int, batch: Batch) -> None:
        self._array("distances")[start : start + len(batch.distances)] = batch.distances
        self._array("unconverged")[start // self.plan["batch"]] = batch.n_unconverged

    def permuted(self) -> Iterator[Distances]:
        """Each permutation's distances in order, with only a few batches in memory."""
        distances = self._array("distances")
        step = self.plan["batch"] * max(1, _CHUNK_BYTES // (4 * math.prod(distances.chunks)))
        for start in range(0, distances.shape[0], step):
            yield from distances[start : start + step]

    def _array(self, name: str) -> Any:
        return self._group[name]
