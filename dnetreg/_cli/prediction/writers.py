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

Batches = Iterable[NDArray[Any]]

MAT_MAX_BYTES = 2**31
_ZARR_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Axes:
    """What the cells of a prediction stand for."""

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


def _fill(array: Any, batches: Batches) -> None:
    start = 0
    for batch in batches:
        array[start : start + len(batch)] = batch
        start += len(batch)


def _write_npy(file: Path, axes: Axes, batches: Batches) -> None:
    with file.open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": axes.shape}
        )
        stream.writelines(np.ascontiguousarray(batch, "<f8").data for batch in batches)


def _write_mat(file: Path, axes: Axes, batches: Batches) -> None:
    from scipy.io import savemat

    if 8 * math.prod(axes.shape) >= MAT_MAX_BYTES:
        raise TooLargeError(
            "A variable in a .mat file holds at most 2 GiB.",
            remedy="Write .zarr or .npy, or ask for fewer subjects, times or edges.",
        )
    mu = np.empty(axes.shape)
    _fill(mu, batches)
    cells = {name: np.array(labels, dtype=object) for name, labels in axes.labels.items()}
    savemat(file, {"mu": mu, **cells, "time": np.array(axes.times, dtype=float)}, appendmat=False)


def _write_zarr(folder: Path, axes: Axes, batches: Batches) -> None:
    import zarr

    group = zarr.create_group(folder)
    for name, labels in axes.labels.items():
        axis = name if name in axes.names else "edge"
        values = np.array(labels, dtype=float if name == "time" else np.dtypes.StringDType())
        group.create_array(name, data=values, dimension_names=[axis])
    per_chunk = min(len(axes.subjects), max(1, _ZARR_CHUNK_CELLS // math.prod(axes.shape[1:])))
    chunks = per_chunk, *axes.shape[1:]
    _fill(
        group.create_array("mu", shape=axes.shape, dtype="<f8", chunks=chunks, dimension_names=axes.names),
        batches,
    )


def _write_csv(file: Path, axes: Axes, batches: Batches) -> None:
    """A row for each subject, time and edge; an undirected edge stands once."""
    from model_core.results.tables import as_inert_text

    pairs, cells = _edges_once(axes)
    pairs = [(as_inert_text(source), as_inert_text(target)) for source, target in pairs]
    networks = (network for batch in batches for network in batch)
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["subject", "time", "source", "target", "mu"])
        for mu, subject in zip(networks, map(as_inert_text, axes.subjects), strict=True):
            for time, values in zip(axes.times, mu.reshape(len(mu), -1)[:, cells].tolist(), strict=True):
                writer.writerows(
                    (subject, time, *pair, value) for pair, value in zip(pairs, values, strict=True)
                )


def _edges_once(axes: Axes) -> tuple[list[tuple[Any, Any]], NDArray[Any]]:
    """The edges' labels, and their places in a flattened network."""
    from model_core.data.edges import Edges

    if axes.edges:
        return axes.edges, np.arange(len(axes.edges))
    edges = Edges(len(axes.nodes), axes.directed)
    pairs = [(axes.nodes[row], axes.nodes[col]) for row, col in zip(edges.rows, edges.cols, strict=True)]
    return pairs, edges.rows * edges.n_nodes + edges.cols


_WRITERS = {".npy": _write_npy, ".mat": _write_mat, ".zarr": _write_zarr, ".csv": _write_csv}
