"""Writes the Zarr group that `StoredCohort` reads, a subject at a time."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import BloscCodec

from service.dataset.covariates import Column, CovariateTable
from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.stored import FORMAT_VERSION
from service.dataset.summary import DatasetSummary

CHUNK_BYTES = 4 * 2**20
LARGEST_CHUNK_BYTES = 16 * 2**20


def missing_code(dtype: DTypeLike) -> float:
    """What stands in a missing cell: NaN, or an integer type's largest value."""
    return math.nan if np.dtype(dtype).kind == "f" else int(np.iinfo(np.dtype(dtype).name).max)


class SubjectWriter:
    """Gathers subjects into whole chunks, so that each chunk is compressed once."""

    def __init__(self, array: zarr.Array[Any]) -> None:
        self._array = array
        self._block = np.empty((array.chunks[0], *array.shape[1:]), array.dtype)
        self._count = 0

    def append(self, values: NDArray[Any]) -> None:
        row = self._count % len(self._block)
        self._block[row] = values
        self._count += 1
        if row + 1 == len(self._block) or self._count == self._array.shape[0]:
            self._array[self._count - row - 1 : self._count] = self._block[: row + 1]


class SeriesWriter(SubjectWriter):
    """Counts each subject's censored volumes: those that are NaN in every region."""

    def __init__(self, array: zarr.Array[Any], volumes: NDArray[Any], censored: list[int]) -> None:
        super().__init__(array)
        self._volumes, self._censored = volumes, censored

    def append(self, values: NDArray[Any]) -> None:
        self._censored.append(int(np.isnan(values[: self._volumes[self._count]]).all(axis=1).sum()))
        super().append(values)


class CohortWriter:
    def __init__(self, store: Any) -> None:
        self._group = zarr.open_group(store, mode="w", zarr_format=3)
        self.censored: list[int] = []

    def networks(self, subjects: int, times: int, nodes: int, dtype: DTypeLike) -> SubjectWriter:
        axes = ("subject", "time", "source", "target")
        return SubjectWriter(self._by_subject("networks", (subjects, times, nodes, nodes), dtype, axes))

    def series(self, volumes: NDArray[Any], trs: NDArray[Any] | None, labels: list[str]) -> SubjectWriter:
        """Series are padded with NaN to the longest; `volumes` has each one's own length."""
        self._small("volumes", volumes, ("subject",))
        self._texts("node", labels)
        if trs is not None:
            self._small("tr", trs, ("subject",))
        shape = (len(volumes), int(volumes.max()), len(labels))
        array = self._by_subject("timeseries", shape, np.float32, ("subject", "volume", "node"))
        return SeriesWriter(array, volumes, self.censored)

    def write_times(self, times: NDArray[Any], seconds: NDArray[Any] | None) -> None:
        self._small("times", times, ("time",))
        if seconds is not None:
            self._small("seconds", seconds, ("time",))
        self._group["networks"].attrs["coordinates"] = "times" if seconds is None else "times seconds"

    def write_covariates(self, table: CovariateTable) -> None:
        """Categorical columns are stored as positions in their levels."""
        if table.columns:
            codes = np.array([_codes(column) for column in table.columns], np.float64).T
            self._small("covariates", codes, ("subject", "covariate"))
            self._texts("covariate", table.names)
        levels = {column.name: list(column.levels) for column in table.columns if column.kind != "numeric"}
        self._group.attrs.update({"covariate_names": table.names, "covariate_levels": levels})

    def finish(
        self,
        summary: DatasetSummary,
        subject_ids: list[str],
        nodes: NodeTable,
        events: list[Event],
        reading_notices: list[str],
    ) -> None:
        for axis, labels in ("subject", subject_ids), ("source", nodes.labels), ("target", nodes.labels):
            self._texts(axis, labels)
        networks: Any = self._group["networks"]
        if summary.n_missing and networks.dtype.kind != "f":
            networks.attrs["_FillValue"] = missing_code(networks.dtype)  # xarray shows these as NaN.
        self._group.update_attributes(
            {
                "dnetreg_format": FORMAT_VERSION,
                "summary": summary.model_dump(mode="json"),
                "subject_ids": subject_ids,
                "node_labels": nodes.labels,
                "node_attributes": nodes.attributes,
                "events": [event.model_dump() for event in events],
                "reading_notices": reading_notices,
            }
        )
        with warnings.catch_warnings():
            # xarray expects it, and it makes opening one read; Zarr warns that v3 has yet to specify it.
            warnings.filterwarnings("ignore", message="Consolidated metadata")
            zarr.consolidate_metadata(self._group.store_path, zarr_format=3)

    def _by_subject(
        self, name: str, shape: tuple[int, ...], dtype: DTypeLike, axes: tuple[str, ...]
    ) -> zarr.Array[Any]:
        size = np.dtype(dtype).itemsize
        subject_bytes = math.prod(shape[1:]) * size
        subjects = min(shape[0], max(1, CHUNK_BYTES // subject_bytes))
        times = math.ceil(shape[1] / math.ceil(subject_bytes / LARGEST_CHUNK_BYTES))
        # Bit shuffling packs binary cells eight to a byte before LZ4 sees them.
        shuffle: Any = "shuffle" if np.dtype(dtype).kind == "f" else "bitshuffle"
        return self._group.create_array(
            name,
            shape=shape,
            dtype=np.dtype(dtype),
            chunks=(subjects, times, *shape[2:]),
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle=shuffle, typesize=size),
            fill_value=missing_code(dtype),
            dimension_names=axes,
            config={"write_empty_chunks": True},
        )

    def _small(self, name: str, values: NDArray[Any], axes: tuple[str, ...]) -> None:
        self._group.create_array(name, data=values, chunks=values.shape, dimension_names=axes)

    def _texts(self, axis: str, labels: Sequence[str]) -> None:
        shape = (len(labels),)
        array = self._group.create_array(axis, shape=shape, chunks=shape, dtype=str, dimension_names=(axis,))
        array[:] = np.array(labels, dtype=object)


def _codes(column: Column) -> list[float]:
    positions = {level: float(position) for position, level in enumerate(column.levels)}
    return [
        math.nan if value is None else positions[value] if isinstance(value, str) else value
        for value in column.values
    ]
