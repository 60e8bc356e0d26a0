"""Predictions as files, written a batch of subjects at a time."""

import csv
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typer import BadParameter

from dnetreg import TooLargeError
from dnetreg._files import replacing

# Each is (array, subject, time, ...), with the arrays in the order of `Axes.arrays`.
Batches = Iterable[NDArray[Any]]

MAT_MAX_BYTES = 2**31
_ZARR_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Axes:
    """What the cells of a prediction stand for."""

    arrays: tuple[str, ...]
    subjects: list[str]
    times: list[float]
    nodes: list[str]
    edges: list[tuple[str, str]] | None
    directed: bool

    @property
    def names(self) -> tuple[str, ...]:
        return "subject", "time", *(["edge"] if self.edges else ["source", "target"])

    @property
    def shape(self) -> tuple[int, ...]:
        return (
            len(self.subjects),
            len(self.times),
            *([len(self.edges)] if self.edges else [len(self.nodes)] * 2),
        )

    @property
    def labels(self) -> dict[str, list[Any]]:
        sources, targets = (
            map(list, zip(*self.edges, strict=True)) if self.edges else (self.nodes, self.nodes)
        )
        return {"subject": self.subjects, "time": self.times, "source": sources, "target": targets}


def writer_for(target: Path, source: Path) -> Callable[[Axes, Batches], None]:
    """Chosen by the file's suffix, and checked before any work is done."""
    writer = _WRITERS.get(target.suffix.lower())
    if writer is None:
        raise BadParameter(f"{target} must end in one of {', '.join(_WRITERS)}.", param_hint="--out")
    if target.resolve() == source.resolve():
        raise BadParameter(f"{target} is the table of subjects itself.", param_hint="--out")
    if target.is_dir() and not (writer is _write_zarr and (target / "mu" / "zarr.json").exists()):
        raise BadParameter(f"{target} is a folder that holds something else.", param_hint="--out")

    def write(axes: Axes, batches: Batches) -> None:
        with replacing(target) as draft:
            writer(draft, axes, batches)

    return write


def _fill(arrays: Iterable[Any], batches: Batches) -> None:
    start = 0
    for batch in batches:
        for array, values in zip(arrays, batch, strict=True):
            array[start : start + len(values)] = values
        start += batch.shape[1]


def _write_npy(file: Path, axes: Axes, batches: Batches) -> None:
    """Several arrays lie along a first axis, so each batch goes to several places in the file."""
    shape = (len(axes.arrays), *axes.shape) if len(axes.arrays) > 1 else axes.shape
    with file.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
        places = [stream.tell() + 8 * math.prod(axes.shape) * index for index in range(len(axes.arrays))]
        for batch in batches:
            for index, values in enumerate(batch):
                stream.seek(places[index])
                places[index] += stream.write(np.ascontiguousarray(values, "<f8").data)


def _write_mat(file: Path, axes: Axes, batches: Batches) -> None:
    from scipy.io import savemat

    if 8 * math.prod(axes.shape) >= MAT_MAX_BYTES:
        raise TooLargeError(
            "A variable in a .mat file holds at most 2 GiB.",
            remedy="Write .zarr or .npy, or ask for fewer subjects, times or edges.",
        )
    arrays = {name: np.empty(axes.shape) for name in axes.arrays}
    _fill(arrays.values(), batches)
    cells = {name: np.array(labels, dtype=object) for name, labels in axes.labels.items()}
    savemat(file, {**arrays, **cells, "time": np.array(axes.times, dtype=float)}, appendmat=False)


def _write_zarr(folder: Path, axes: Axes, batches: Batches) -> None:
    import zarr

    group = zarr.create_group(folder)
    for name, labels in axes.labels.items():
        axis = name if name in axes.names else "edge"
        values = np.array(labels, dtype=float if name == "time" else np.dtypes.StringDType())
        group.create_array(name, data=values, dimension_names=[axis])
    per_chunk = min(len(axes.subjects), max(1, _ZARR_CHUNK_CELLS // math.prod(axes.shape[1:])))
    form: dict[str, Any] = {"shape": axes.shape, "chunks": (per_chunk, *axes.shape[1:]), "dtype": "<f8"}
    _fill([group.create_array(name, dimension_names=axes.names, **form) for name in axes.arrays], batches)


def _write_csv(file: Path, axes: Axes, batches: Batches) -> None:
    """A row for each subject, time and edge; an undirected edge stands once."""
    from model_core.results.tables import as_inert_text

    pairs, cells = _edges_once(axes)
    pairs = [(as_inert_text(source), as_inert_text(target)) for source, target in pairs]
    by_subject = (arrays for batch in batches for arrays in batch.swapaxes(0, 1))
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["subject", "time", "source", "target", *axes.arrays])
        for arrays, subject in zip(by_subject, map(as_inert_text, axes.subjects), strict=True):
            by_time = arrays.reshape(*arrays.shape[:2], -1)[:, :, cells].transpose(1, 2, 0)
            for time, values in zip(axes.times, by_time, strict=True):
                rows = zip(pairs, values.tolist(), strict=True)
                writer.writerows((subject, time, *pair, *numbers) for pair, numbers in rows)


def _edges_once(axes: Axes) -> tuple[list[tuple[Any, Any]], NDArray[Any]]:
    """The edges' labels, and their places in a flattened network."""
    from model_core.data.edges import Edges

    if axes.edges:
        return axes.edges, np.arange(len(axes.edges))
    edges = Edges(len(axes.nodes), axes.directed)
    pairs = [(axes.nodes[row], axes.nodes[col]) for row, col in zip(edges.rows, edges.cols, strict=True)]
    return pairs, edges.rows * edges.n_nodes + edges.cols


_WRITERS = {".npy": _write_npy, ".mat": _write_mat, ".zarr": _write_zarr, ".csv": _write_csv}
